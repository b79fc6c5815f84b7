//! `skillwall run` inside a run.

use std::fs;

use rustix::process::Signal;
use skillwall_lab::dns::{ASKED, RESOLVER, Resolver, address, answer, look_up};
use skillwall_lab::step::{DONE, EPERM, RAN, Step};
use skillwall_lab::{Lab, MEMBER, Probe, Ran, TcpServer, eventually};

use crate::{assert_reset, at, is_alive, refusal};

const POLICY: &str = "version: 1
skills: [{ name: outer }, { name: inner, filesystem: { read: [/srv] }, env: [A_TOKEN] }]
policies:
  - name: p
    is_default: true
    default_verdict: deny
    rules:
      - { id: 1, skill_name_glob: outer, exec: { path: tool }, verdict: deny }
      - { id: 2, stage: exec, verdict: allow }
      - { id: 3, skill_name_glob: outer, egress: { to: [127.0.0.1, both.example, outer.example], ports: [80, 81] }, verdict: allow }
      - { id: 4, skill_name_glob: inner, egress: { to: [127.0.0.1, both.example, inner.example], ports: [80, 82] }, verdict: allow }
      - { id: 5, skill_name_glob: outer, egress: { to: 127.0.0.1, ports: 83 }, cost: { per_action_cents: 1 }, cap_cost_cents: 40, verdict: cap_cost }
      - { id: 6, skill_name_glob: inner, egress: { to: 127.0.0.1, ports: 83 }, cost: { per_action_cents: 2 }, verdict: allow }
";

/// The arguments that run `command` as `inner`, inside `outer`.
fn nest<'a>(skillwall: &'a str, [outer, inner]: [&'a str; 2], command: &[&'a str]) -> Vec<&'a str> {
    let launch = |skill, run| ["run", "--skill", skill, "--run-id", run, "--"];
    [&launch("outer", outer)[..], &[skillwall], &launch("inner", inner), command].concat()
}

#[test]
fn a_nested_run_is_bound_by_both_skills() {
    let mut lab = Lab::with(POLICY);
    let (skillwall, tool) = (lab.path("skillwall"), lab.install_probe("tool"));
    let servers = [80, 81, 82, 83].map(|port| TcpServer::echo(&format!("127.0.0.1:{port}")));
    let resolver =
        Resolver::start(RESOLVER, |_, asked| answer(asked, &[address(ASKED, "192.0.2.1")]));
    let mut probe =
        Probe::start(&mut lab.command(&nest(&skillwall, ["o", "i"], &[&lab.path("probe")])));
    assert_eq!(
        [0, 1, 2].map(|n| probe.attempt(Step::Connect(servers[n].address))),
        [DONE, EPERM, EPERM]
    );
    assert_eq!(
        ["inner", "outer", "both"]
            .map(|it| probe.attempt(look_up(&format!("{it}.example"))).is_ok()),
        [false, false, true]
    );
    assert_eq!(
        (resolver.take().len(), probe.attempt(Step::Connect(at("192.0.2.1:80")))),
        (1, Err(libc::ENETUNREACH))
    );
    assert_eq!(
        (probe.attempt(Step::exec(&tool, &[])), probe.attempt(Step::exec(&lab.path("probe"), &[]))),
        (refusal(&lab), RAN)
    );

    lab.store_events();
    lab.stop_agent(Signal::KILL);
    assert_eq!(probe.perform(Step::Race { to: servers[3].address, processes: 4, each: 20 }), 40);
    lab.start(&[]);
    assert_eq!((lab.spend("o"), lab.spend("i"), servers[3].connections()), (40.0, 80.0, 40));
    let denials = lab.json(&["events", "--skill", "inner", "--verdict", "deny"]);
    let by_outer = |port: u16| {
        denials.iter().any(|it| {
            it["dest"]["port"] == port
                && it["reason"].as_str().unwrap().ends_with("enclosing skill \"outer\")")
        })
    };
    assert_eq!([81, 82, 83].map(by_outer), [false, true, true]);
    assert_eq!(lab.json(&["runs"]).iter().find(|it| it["run"] == "i").unwrap()["parent"], "o");

    lab.cli(&["spend", "i", "1"]).succeeded();
    assert_eq!((lab.spend("o"), lab.spend("i")), (41.0, 81.0));

    let connection = probe.perform(Step::Open(servers[0].address));
    lab.cli(&["skill", "mode", "outer", "block"]).succeeded();
    assert_reset(probe.attempt(Step::Receive(connection, 1)));
    assert_eq!(probe.attempt(Step::Connect(servers[0].address)), EPERM);
}

#[test]
fn a_nested_run_gains_nothing_and_ends_with_its_parent() {
    let lab = Lab::with(POLICY);
    let skillwall = lab.path("skillwall");
    lab.replace_directory("/srv");
    fs::write("/srv/file", "").unwrap();
    let script = "cat /srv/file; echo $A_TOKEN-$SKILLWALL_RUN_ID; exit 3";
    for (user, runs) in [(0, ["o1", "i1"]), (MEMBER, ["o2", "o2"])] {
        let mut command = lab.command_as(user, &nest(&skillwall, runs, &["sh", "-c", script]));
        let ran = Ran::of(command.env("A_TOKEN", "secret")).failed(3, "Permission denied");
        assert_eq!(ran.stdout, format!("-{}\n", runs[1]));
    }
    lab.cli(&nest(&skillwall, ["o3", "i1"], &["true"])).failed(125, "is another's");
    lab.cli(&nest(&skillwall, ["o1", "i1"], &["true"])).succeeded();
    lab.cli(&nest(&skillwall, ["i1", "i3"], &["true"])).failed(125, "was taken from inside");

    let outer = |script: &str| lab.cli(&["run", "--skill", "outer", "--", "sh", "-c", script]);
    outer("./skillwall run --allow 127.0.0.1 -- true").failed(125, "outside any run");
    outer("./skillwall run --skill inner --user 0 -- true").failed(125, "not inside a run");
    outer("./skillwall run --skill stranger -- true").failed(75, "quarantine");
    outer("for n in 1 2 3 4 5 6 7 8 9; do ./skillwall run --skill new$n -- true; done")
        .failed(125, "8 such skills already");
    outer(&format!("{} true", "./skillwall run --skill inner -- ".repeat(3))).succeeded();
    outer(&format!("{} true", "./skillwall run --skill inner -- ".repeat(4)))
        .failed(125, "only 4 deep");

    let detach =
        "(./skillwall run --skill inner -- sh -c 'echo $$; exec sleep 1000' &) | head -n 1";
    let pid = outer(detach).succeeded().stdout.trim().parse().unwrap();
    eventually("the nested command is dead", || !is_alive(pid));
    assert!(!lab.cgroup_root.join("inner").exists());

    let embedded = [
        "run",
        "--policy",
        "policy.yaml",
        "--skill",
        "outer",
        "--",
        &skillwall,
        "run",
        "--skill",
        "inner",
        "--",
    ];
    lab.cli(&[&embedded[..], &["true"]].concat()).succeeded();
    lab.cli(&[&embedded[..], &[&lab.install_probe("tool")]].concat())
        .failed(126, "enclosing skill");
}
