//! A state directory that is full, or damaged.

use std::fs;

use rustix::mount::{MountFlags, mount};
use rustix::process::Signal;
use skillwall_lab::step::{DONE, EPERM, Step};
use skillwall_lab::{Lab, Ran, eventually, policy};

#[test]
#[ignore = "needs root"]
fn a_run_that_has_ended_keeps_its_spend_through_a_full_disk() {
    let mut lab = Lab::default();
    fs::create_dir(lab.path("state")).unwrap();
    mount("state", lab.path("state"), "tmpfs", MountFlags::empty(), c"size=2m").unwrap();
    lab.write_policy(&policy(&[
        "stage: egress, cost: { per_action_cents: 1 }, cap_cost_cents: 1, verdict: cap_cost",
    ]));
    lab.start(&[]);
    let send = |lab: &Lab, run| {
        lab.probe_with(&["--skill", "s", "--run-id", run])
            .attempt(Step::SendTo("127.0.0.1:9".parse().unwrap()))
    };
    fs::write(lab.path("state/filler"), vec![0; 2 << 20]).unwrap_err();
    assert_eq!(send(&lab, "named"), DONE);
    // It ends later, so once it is forgotten the other's time is up too.
    lab.run(&["true"]).succeeded();
    eventually("a run is forgotten", || lab.map("LAUNCHES").keys().len() < 2);
    assert!(lab.log().contains("disk is full"));
    lab.stop_agent(Signal::KILL);
    fs::remove_file(lab.path("state/filler")).unwrap();
    lab.start(&[]);
    assert_eq!(send(&lab, "named"), EPERM);

    // Once there is room again, it is written with no further change.
    fs::write(lab.path("state/filler"), vec![0; 2 << 20]).unwrap_err();
    assert_eq!(send(&lab, "later"), DONE);
    fs::remove_file(lab.path("state/filler")).unwrap();
    eventually("all are forgotten", || lab.map("LAUNCHES").keys().is_empty());
    // After a clean stop, the database is whole by itself.
    lab.stop_agent(Signal::TERM);
    fs::remove_file(lab.path("state/history.db-wal")).unwrap();
    lab.start(&[]);
    assert_eq!(send(&lab, "later"), EPERM);
}

#[test]
#[ignore = "needs root"]
fn damage_that_would_lift_a_block_is_reported_and_the_files_are_kept() {
    let mut lab = Lab::with(&policy(&["stage: egress, verdict: allow"]));
    let mut probe = lab.probe();
    lab.stop_agent(Signal::TERM);
    let files = ["settings.db", "settings.db-wal"].map(|it| lab.path(&format!("state/{it}")));
    let before_the_block = fs::read(&files[0]).unwrap();
    lab.start(&[]);
    lab.cli(&["skill", "mode", "s", "block"]).succeeded();
    lab.stop_agent(Signal::KILL);
    let [database, log] = files.each_ref().map(|it| fs::read(it).unwrap());

    let flipped =
        |bytes: &[u8], at: usize| [&bytes[..at], &[!bytes[at]], &bytes[at + 1..]].concat();
    for (damaged, cause) in [
        ([Vec::new(), log.clone()], "missing or empty"),
        ([database.clone(), flipped(&log, 100)], "lacks the latest 1 of its changes"),
        ([before_the_block, Vec::new()], "lacks the latest 1 of its changes"),
        ([flipped(&database, 4096), Vec::new()], "settings.db is damaged"),
    ] {
        files.iter().zip(&damaged).for_each(|(path, bytes)| fs::write(path, bytes).unwrap());
        Ran::of(&mut lab.agent_command(&[])).failed(1, cause);
        assert!(files.each_ref().map(|it| fs::read(it).unwrap()) == damaged, "{cause}");
        assert_eq!(probe.attempt(Step::SendTo("127.0.0.1:9".parse().unwrap())), EPERM);
    }

    // The mark's own damage condemns nothing.
    let mark = lab.path("state/settings.mark");
    fs::write(&mark, fs::read_to_string(&mark).unwrap().replacen("00", "09", 1)).unwrap();
    files.iter().zip([database, log]).for_each(|(path, bytes)| fs::write(path, bytes).unwrap());
    lab.start(&[]);
    assert_eq!(lab.skill("s")["mode"], "block");
    lab.stop_agent(Signal::KILL);

    // As the message says.
    fs::remove_file(&files[1]).unwrap();
    fs::rename(&files[0], lab.path("damaged.db")).unwrap();
    fs::remove_file(lab.path("state/settings.mark")).unwrap();
    lab.start(&[]);
    assert_eq!(lab.skill("s")["mode"], "allow");
}
