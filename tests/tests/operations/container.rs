//! The image under runc, as the DaemonSet runs it, governing the containers of the example pod.

use std::fs::{self, File, Permissions};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::process::Stdio;

use rustix::mount::{MountFlags, mount};
use serde_json::{Value, json};
use skillwall_lab::cluster::{self, ApiServer, Driver, cgroup_of, set_running, write_config_map};
use skillwall_lab::dns::{self, ASKED, RESOLVER, Resolver, look_up};
use skillwall_lab::step::{DONE, EPERM, RAN, Step, ended_by};
use skillwall_lab::{Daemon, Lab, Probe, Ran, TcpServer, eventually, in_repository};

use crate::manifests::object;
use crate::runtime::{self, Image, bind, configuration, list, runc};

struct Node {
    api: ApiServer,
    image: Image,
    /// The spec of the DaemonSet's pods.
    agent: Value,
    policy: String,
    lab: Lab,
}

impl Node {
    fn new() -> Self {
        let lab = Lab::default();
        let pins = lab.path("node/sys/fs/bpf");
        fs::create_dir_all(&pins).unwrap();
        mount("bpf", &pins, "bpf", MountFlags::empty(), None).unwrap();
        // As the top of a real hierarchy is.
        fs::set_permissions(lab.cgroup(""), Permissions::from_mode(0o555)).unwrap();
        let policy = fs::read_to_string(in_repository("deploy/kubernetes/policy.yaml")).unwrap();
        write_config_map(&lab.path("config-map"), "policy.yaml", &policy);
        let agent = object("DaemonSet")["spec"]["template"]["spec"].take();
        Self { api: ApiServer::start(&lab), image: Image::unpack(&lab), agent, policy, lab }
    }

    /// `None` if it ends instead of getting ready.
    fn start_agent(&self, id: &str, container: &Value) -> Option<Daemon> {
        let cgroup = format!(
            "{}/{id}",
            cgroup_of(&cluster::pod("agent", None), Driver::Systemd, "burstable")
        );
        let config = configuration(&self.lab, &self.agent, container, &self.image, &cgroup);
        let log =
            File::options().append(true).create(true).open(self.lab.path("agent.log")).unwrap();
        let mut agent = Daemon(
            runtime::run(&self.lab, &config).stdin(Stdio::null()).stderr(log).spawn().unwrap(),
        );
        let mut has_ended = false;
        eventually("the agent serves or ends", || {
            has_ended = agent.0.try_wait().unwrap().is_some();
            has_ended || fs::exists(self.lab.path(&format!("{id}/socket/control.sock"))).unwrap()
        });
        let probe = container["readinessProbe"]["httpGet"]["path"].as_str().unwrap();
        (!has_ended && self.lab.get(probe).0 == 200).then_some(agent)
    }

    fn stop_agent(&self, id: &str, mut agent: Daemon) {
        Ran::of(&mut runc(&self.lab, &format!("kill {id} TERM"))).succeeded();
        assert!(agent.0.wait().unwrap().success());
        assert!(TcpStream::connect("127.0.0.1:9477").is_err());
    }

    /// As `kubectl exec` does.
    fn ask(&self, id: &str, words: &str) -> Vec<Value> {
        Ran::of(&mut runc(&self.lab, &format!("exec {id} skillwall --json {words}")))
            .succeeded()
            .json_lines()
    }

    /// Starts the example pod with the probe in place of its skill. Gives the pod too.
    fn start_example(&self) -> (Probe, Value) {
        let text =
            fs::read_to_string(in_repository("deploy/kubernetes/optional/skill-pod.yaml")).unwrap();
        let example = firewall_policy::read_yaml(&text).unwrap();
        let (lab, spec) = (&self.lab, &example["spec"]);
        let mut pod =
            cluster::pod("weather", example["metadata"]["labels"]["skillwall/skill"].as_str());
        let [waiter, id] = ["a", "b"]
            .map(|it| pod["metadata"]["uid"].as_str().unwrap().replace('-', "") + &it.repeat(32));
        let cgroup = |id| {
            format!("{}/cri-containerd-{id}.scope", cgroup_of(&pod, Driver::Systemd, "besteffort"))
        };

        let wait =
            configuration(lab, spec, &spec["initContainers"][0], &self.image, &cgroup(&waiter));
        let mut waiting = runtime::run(lab, &wait)
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(File::create(lab.path("wait.log")).unwrap())
            .spawn()
            .unwrap();
        eventually("it says that it waits", || {
            fs::read_to_string(lab.path("wait.log")).unwrap().contains("waiting until")
        });
        self.api.apply(&pod);
        assert!(waiting.wait().unwrap().success());

        lab.install_probe("skill/local/bin/probe");
        lab.install_probe("skill/root/opt/probe");
        let image = Image {
            root: lab.path("skill/root"),
            entrypoint: vec![json!("/usr/local/bin/probe"), json!("--serve")],
            env: Vec::new(),
        };
        let mut skill = configuration(lab, spec, &spec["containers"][0], &image, &cgroup(&id));
        let system = ["/usr", "/lib", "/lib64"]
            .into_iter()
            .filter(|it| fs::exists(it).unwrap())
            .map(|it| bind(it, it, true));
        skill["mounts"].as_array_mut().unwrap().extend(system.chain([bind(
            &lab.path("skill/local"),
            "/usr/local",
            true,
        )]));
        let probe = Probe::start(&mut runtime::run(lab, &skill));
        set_running(&mut pod, "skill", &id);
        self.api.apply(&pod);
        (probe, pod)
    }
}

#[test]
#[ignore = "needs the image, runc and kubectl"]
fn the_image_governs_a_container_with_what_the_daemon_set_gives_it() {
    let node = Node::new();
    let (lab, container) = (&node.lab, &node.agent["containers"][0]);
    lab.add_addresses(&["192.0.2.7"]);
    let _resolver =
        Resolver::start(RESOLVER, |_, it| dns::answer(it, &[dns::address(ASKED, "192.0.2.7")]));
    let [allowed, forbidden] = ["192.0.2.7:443", "192.0.2.7:80"].map(TcpServer::echo);
    let agent = node.start_agent("first", container).unwrap();
    assert_eq!(node.ask("first", "status")[0]["warnings"], json!([]));
    let (mut probe, _) = node.start_example();

    assert_eq!(probe.attempt(look_up("example.org")), EPERM);
    probe.perform(look_up("api.example.com"));
    let kept = probe.perform(Step::Open(allowed.address));
    assert_eq!(
        (probe.attempt(Step::Connect(forbidden.address)), forbidden.connections()),
        (EPERM, 0)
    );
    assert_eq!(probe.attempt(Step::exec("/usr/bin/true", &[])), RAN);
    assert!(
        [EPERM, ended_by(libc::SIGKILL)].contains(&probe.attempt(Step::exec("/opt/probe", &[])))
    );
    eventually("the events have the container's name", || {
        let denials = node.ask("first", "events --verdict deny");
        denials.len() == 3
            && denials.iter().all(|it| it["pod"] == "weather" && it["container"] == "skill")
    });

    // A rolling update: no agent, and then another in a new pod.
    node.stop_agent("first", agent);
    assert_eq!(
        [forbidden.address, allowed.address].map(|it| probe.attempt(Step::Connect(it))),
        [EPERM, DONE]
    );
    let agent = node.start_agent("second", container).unwrap();
    assert!(probe.echo(kept).is_ok());
    assert_eq!(node.ask("second", "runs")[0]["spend_cents"], 2.0);

    // The reset of an idle connection is the agent's doing.
    write_config_map(
        &lab.path("config-map"),
        "policy.yaml",
        &node.policy.replace("[443]", "[444]"),
    );
    allowed.wait_for_ends(2);
    assert_eq!(probe.attempt(Step::Connect(allowed.address)), EPERM);
    probe.finish();
    node.stop_agent("second", agent);
}

#[test]
#[ignore = "needs the image, runc and kubectl"]
fn the_agent_is_not_ready_without_the_capabilities_that_enforcement_needs() {
    let node = Node::new();
    let granted = list(&node.agent["containers"][0]["securityContext"]["capabilities"]["add"]);
    for dropped in ["DAC_OVERRIDE", "SYS_ADMIN", "NET_ADMIN", "NET_RAW"] {
        let mut container = node.agent["containers"][0].clone();
        container["securityContext"]["capabilities"]["add"] =
            granted.iter().filter(|&it| it != dropped).cloned().collect();
        assert!(node.start_agent(dropped, &container).is_none(), "{dropped} is not needed");
    }
    assert!(node.start_agent("whole", &node.agent["containers"][0]).is_some());
}
