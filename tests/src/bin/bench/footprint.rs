//! The agent when it is idle, and with thousands of live runs.

use std::process::Stdio;
use std::time::Duration;

use skillwall_lab::bpf::megabytes_of_maps;
use skillwall_lab::{Daemon, Lab, eventually, megabytes};

use crate::fixtures::{lab_with, rules};
use crate::launches::{of_true, once};
use crate::timing::Sample;

/// As long as it takes for each of the agent's periodic jobs but one to come up.
const IDLE: Duration = Duration::from_secs(30);

/// With that of the self-test's processes.
fn processor_ticks(lab: &Lab) -> u64 {
    let stat = std::fs::read_to_string(format!("/proc/{}/stat", lab.agent_pid())).unwrap();
    let fields = stat.rsplit(')').next().unwrap().split_whitespace();
    fields.skip(11).take(4).map(|it| it.parse::<u64>().unwrap()).sum()
}

/// The megabytes of its resident memory that are maps, so that they are not counted twice.
fn mapped_maps(lab: &Lab) -> f64 {
    let mappings = std::fs::read_to_string(format!("/proc/{}/smaps", lab.agent_pid())).unwrap();
    let resident =
        |rest: &str| rest.split_once("\nRss:")?.1.split_whitespace().next()?.parse::<f64>().ok();
    mappings.split("anon_inode:bpf-map").skip(1).filter_map(resident).sum::<f64>() * 1024.0 / 1e6
}

pub fn measure() {
    // The maps of an earlier part take a moment to go.
    std::thread::sleep(Duration::from_secs(1));
    let other_maps = megabytes_of_maps();
    let lab = lab_with(&rules(6, 1).replace("{ name: s }", "{ name: s }, { name: t }"));
    let in_use = || {
        let fields = ["AnonPages", "Slab", "KernelStack", "PageTables", "Percpu"];
        fields.map(|it| megabytes("/proc/meminfo", it)).iter().sum::<f64>()
    };
    let (mut runs, mut idle) = (Vec::new(), None);
    println!(
        "| Live runs | Agent, resident | Of that, heap | Maps | Host, in all | Processor, idle | Launch of `true` | Quartiles |"
    );
    println!("| --- | --- | --- | --- | --- | --- | --- | --- |");
    for count in [0, 1000, 10_000] {
        while runs.len() < count {
            for _ in 0..100 {
                let mut run = lab.command(&["run", "--skill", "s", "--", "sleep", "1h"]);
                runs.push(Daemon(run.stdout(Stdio::null()).spawn().unwrap()));
            }
            eventually("they run", || lab.decisions("exec", "allow") as usize >= runs.len());
        }
        let before = processor_ticks(&lab);
        std::thread::sleep(IDLE);
        let busy = (processor_ticks(&lab) - before) as f64 / IDLE.as_secs_f64();
        let (resident, heap) = (lab.memory("VmRSS") - mapped_maps(&lab), lab.memory("RssAnon"));
        let maps = megabytes_of_maps() - other_maps;
        let more = in_use() - *idle.get_or_insert_with(in_use);
        Sample::of(51, || once(&mut of_true(&lab, "t"))).print(&format!(
            "{count} | {resident:.1} MB | {heap:.1} MB | {maps:.1} MB | +{:.0} MB | {busy:.2}%",
            more.max(0.0)
        ));
    }
}
