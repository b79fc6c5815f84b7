//! Each fault leaves a running agent behind.

use std::fs::{self, File};
use std::io::{self, Read};
use std::process::Stdio;

use rand::RngExt;
use rand::seq::IndexedRandom;
use rustix::process::Signal;
use skillwall_lab::step::{DONE, EPERM, Step};
use skillwall_lab::{Daemon, Ran, eventually};

use crate::witnesses::local;
use crate::{Soak, corruption, full_maps, operator};

pub type Fault = (&'static str, fn(&mut Soak));

pub const FATAL: &[Fault] = &[
    ("Kill the agent, and perhaps the next as it starts", kill),
    ("Kill the agent in a reload", kill_in_reload),
    ("Kill the agent in a write", kill_in_write),
    ("Kill the agent and a wrapper", kill_both),
    ("Fill the disk, and kill the agent", kill_on_full_disk),
    ("Corrupt the store", corruption::corrupt),
];

pub const SURVIVED: &[Fault] = &[
    ("Stop the agent", stop),
    ("Reload a good policy", reload_good),
    ("Reload a bad policy", reload_bad),
    ("Kill wrappers", kill_wrappers),
    ("Fill the disk", |soak| on_full_disk(soak, |_| {})),
    ("Fill the ring buffers", fill_buffers),
    ("Fill `LAUNCHES`", full_maps::launches),
    ("Fill `LEARNED`", full_maps::learned),
    ("Fill `SOCKETS`", full_maps::sockets),
    ("Fill `GRANTS`", full_maps::grants),
];

impl Soak {
    pub fn restart(&mut self) {
        assert!(operator::start(&mut self.lab), "the agent did not start");
    }

    fn edit_policy(&mut self) {
        self.operator.edit_policy(&self.lab, self.random.random_range(0..1000));
    }

    /// It may be refused, but if it runs, it is governed.
    pub fn try_a_launch(&self) {
        let ran = self.lab.run(&[&self.lab.path("probe"), "stop"]);
        assert!([125, 126].contains(&ran.code), "{ran:#?}");
    }
}

fn kill(soak: &mut Soak) {
    soak.lab.stop_agent(Signal::KILL);
    if soak.random.random() {
        let _next = Daemon(operator::command(&soak.lab).stderr(Stdio::null()).spawn().unwrap());
        soak.pause(1000);
    }
    soak.operator.check_modes();
    soak.restart();
}

/// Again and again, until the agent dies between a request and its answer.
fn kill_in_reload(soak: &mut Soak) {
    loop {
        soak.edit_policy();
        let mut reload = soak.lab.command(&["reload"]);
        let reload = reload.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
        soak.pause(100);
        soak.lab.stop_agent(Signal::KILL);
        let (ran, marker) = (Ran::from(reload.wait_with_output().unwrap()), soak.operator.marker);
        let [old, new] = [marker - 1, marker].map(|port| soak.operator.passes(port));
        assert!(old != new && (new || ran.code != 0), "neither policy is whole");
        soak.restart();
        if ran.code != 0 && !ran.stderr.contains("no agent is listening") {
            return;
        }
    }
}

fn kill_in_write(soak: &mut Soak) {
    let (Soak { lab, operator, random, .. }, time) = (&mut *soak, std::time::Duration::from_micros);
    let (lab, pause) = (&*lab, time(random.random_range(0..200_000)));
    let mut random = rand::SeedableRng::from_rng(random);
    std::thread::scope(|scope| {
        scope.spawn(|| while operator.write(lab, &mut random) {});
        std::thread::sleep(pause);
        lab.signal_agent(Signal::KILL);
    });
    soak.lab.stop_agent(Signal::KILL);
    soak.restart();
}

fn kill_both(soak: &mut Soak) {
    let mut orphan = soak.lab.probe();
    soak.lab.stop_agent(Signal::KILL);
    orphan.kill_wrapper();
    let mut check =
        || assert_eq!([80, 81].map(|it| orphan.attempt(Step::SendTo(local(it)))), [DONE, EPERM]);
    check();
    soak.restart();
    check();
}

fn kill_on_full_disk(soak: &mut Soak) {
    on_full_disk(soak, |soak| soak.lab.stop_agent(Signal::KILL));
    soak.restart();
}

fn on_full_disk(soak: &mut Soak, then: fn(&mut Soak)) {
    let path = soak.lab.path("state/filler");
    let filled = io::copy(&mut io::repeat(0).take(1 << 30), &mut File::create(&path).unwrap());
    assert_eq!(filled.unwrap_err().kind(), io::ErrorKind::StorageFull);
    for _ in 0..soak.random.random_range(1..20) {
        soak.operator.write(&soak.lab, &mut soak.random);
    }
    soak.try_a_launch();
    soak.operator.check_modes();
    then(soak);
    fs::remove_file(path).unwrap();
}

fn stop(soak: &mut Soak) {
    soak.lab.signal_agent(Signal::STOP);
    soak.pause(300);
    soak.operator.check_modes();
    soak.lab.signal_agent(Signal::CONT);
}

fn reload_good(soak: &mut Soak) {
    soak.edit_policy();
    if soak.random.random() {
        soak.lab.cli(&["reload"]).succeeded();
    } else {
        soak.lab.signal_agent(Signal::HUP);
        let marker = soak.operator.marker;
        eventually("the policy is in force", || soak.operator.passes(marker));
    }
}

fn reload_bad(soak: &mut Soak) {
    let lax = soak.operator.policy.replace("deny", "allow");
    let faults = ["{", "\0", "polices: []", "version: 2", "      - { verdict: maybe }"];
    soak.lab.write_policy(&(lax + faults.choose(&mut soak.random).unwrap()));
    soak.lab.cli(&["reload"]).failed(1, "policy.yaml");
    soak.lab.write_policy(&soak.operator.policy);
}

fn kill_wrappers(soak: &mut Soak) {
    let mut orphan = soak.lab.probe();
    orphan.kill_wrapper();
    assert_eq!([80, 81].map(|it| orphan.attempt(Step::SendTo(local(it)))), [DONE, EPERM]);
    // And at any step of their launches. The command would reach the forbidden server.
    for _ in 0..5 {
        let mut launch =
            soak.lab.command(&["run", "--skill", "s", "--", "curl", "-s", "127.0.0.1:81"]);
        let _wrapper = Daemon(launch.stderr(Stdio::null()).spawn().unwrap());
        soak.pause(20);
    }
}

fn fill_buffers(soak: &mut Soak) {
    let (mut probe, lost) = (soak.lab.probe(), soak.lab.metric("events_dropped_total"));
    soak.lab.signal_agent(Signal::STOP);
    for (port, passes) in [(80, 40_000), (81, 0)] {
        assert_eq!(probe.perform(Step::Repeat(40_000, Step::SendTo(local(port)).into())), passes);
    }
    soak.lab.signal_agent(Signal::CONT);
    assert!(soak.lab.metric("events_dropped_total") > lost);
}
