//! An upgrade to a release whose maps have another layout, under load.

use std::fs;

use rustix::process::Signal;
use skillwall_lab::dns::{self, ASKED, RESOLVER, Resolver, look_up};
use skillwall_lab::step::{DONE, EPERM, Step};
use skillwall_lab::{Lab, Ran, TcpServer, eventually, policy, prepared};

#[test]
#[ignore = "needs a build of the next release"]
fn an_upgrade_to_another_layout_leaves_no_gap_and_charges_nothing_twice() {
    let mut lab = Lab::default();
    lab.add_addresses(&["192.0.2.7"]);
    let _resolver =
        Resolver::start(RESOLVER, |_, it| dns::answer(it, &[dns::address(ASKED, "192.0.2.7")]));
    let rules = policy(&[
        "egress: { to: api.example.com, ports: 80 }, cost: { per_action_cents: 1 }, verdict: allow",
        "exec: { args_regex: go }, cost: { per_action_cents: 0.5 }, verdict: allow",
        "exec: { args_regex: stop }, verdict: deny",
    ]);
    lab.write_policy(
        &rules.replace("name: s", &format!("name: s, cgroups: '{}/*.service'", lab.scratch())),
    );
    let unit = lab.cgroup("a.service");
    lab.start(&[]);
    let (server, program) = (TcpServer::echo("192.0.2.7:80"), lab.path("probe"));
    let forbidden = Step::Connect("192.0.2.7:81".parse().unwrap());
    let storm = vec![
        Step::Connect(server.address),
        Step::exec(&program, &["go"]),
        forbidden.clone(),
        Step::exec(&program, &["stop"]),
    ];
    let mut probes = [lab.probe_in(&unit), lab.probe()];
    let kept = probes.each_mut().map(|probe| {
        probe.perform(look_up("api.example.com"));
        let kept = probe.perform(Step::Open(server.address));
        probe.perform(Step::StartStorm(storm.clone()));
        kept
    });

    lab.stop_agent(Signal::TERM);
    let layouts = |lab: &Lab| {
        ["v1", "incoming", "v2"].map(|it| fs::exists(lab.path(&format!("pins/{it}"))).unwrap())
    };
    let this_release = lab.install(lab.path("skillwall").as_ref(), "this-release");
    // A first try is cut short, and rolled back.
    lab.use_binary(&prepared("NEXT_RELEASE"));
    let mut failing = lab.agent_command(&["--log-level", "off"]).spawn().unwrap();
    eventually("the upgrade has begun", || layouts(&lab)[1]);
    failing.kill().and_then(|()| failing.wait()).unwrap();
    lab.use_binary(this_release.as_ref());
    lab.start(&[]);
    assert_eq!(layouts(&lab), [true, false, false]);
    lab.stop_agent(Signal::TERM);

    lab.use_binary(&prepared("NEXT_RELEASE"));
    lab.start(&[]);
    assert_eq!(layouts(&lab), [false, false, true]);
    let mut spent = Vec::new();
    for (probe, kept) in probes.iter_mut().zip(kept) {
        probe.let_storm_advance(storm.len());
        let [connections, programs, _, _] = probe.end_storm([true, true, false, false]);
        assert!(probe.echo(kept).is_ok());
        spent.push(1.0 + connections as f64 + programs as f64 / 2.0);
    }
    let runs = lab.json(&["runs"]);
    assert_eq!(
        runs.iter().map(|it| it["spend_cents"].as_f64().unwrap()).collect::<Vec<_>>(),
        spent
    );

    // It is the new programs that enforce.
    lab.reload(
        &fs::read_to_string(lab.path("policy.yaml")).unwrap().replace("ports: 80", "ports: 81"),
    );
    let moved = TcpServer::echo("192.0.2.7:81");
    for probe in &mut probes {
        assert_eq!(
            [server.address, moved.address].map(|it| probe.attempt(Step::Connect(it))),
            [EPERM, DONE]
        );
    }
    lab.stop_agent(Signal::TERM);
    let earlier = lab.agent_command(&[]);
    Ran::of(
        lab.program(&this_release)
            .args(earlier.get_args())
            .args(["--socket", &lab.path("control.sock")]),
    )
    .failed(1, "pins of layout 2");
}
