//! How long a pod is not governed.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use skillwall_lab::cluster::{ApiServer, Driver, NODE, cgroup_of, pod};
use skillwall_lab::{Lab, policy};

use crate::timing::{Sample, time};

const PODS: usize = 51;
const SETTLING: Duration = Duration::from_millis(50);

pub fn measure() {
    let mut lab = Lab::default();
    let search = "search skillwall.svc.cluster.local svc.cluster.local cluster.local";
    fs::write(lab.path("resolv.conf"), format!("nameserver 127.0.0.53\n{search}\n")).unwrap();
    let api = ApiServer::start(&lab);
    lab.write_policy(&policy(&[""; 0]));
    lab.start(&["--kubernetes", "--node-name", NODE]);
    // The last of its programs to be attached. `wait` would add its own start.
    let await_pin = |cgroup: &Path| {
        let pin = lab.path(&format!("pins/links/{}/connect4", cgroup.metadata().unwrap().ino()));
        while !fs::exists(&pin).unwrap() {
            std::thread::sleep(Duration::from_micros(100));
        }
    };
    let new_pod = || {
        let pod = pod("a", Some("s"));
        (cgroup_of(&pod, Driver::Systemd, "burstable"), pod)
    };
    Sample::heading();
    let announced_first = || {
        let (path, pod) = new_pod();
        api.apply(&pod);
        std::thread::sleep(SETTLING);
        time(|| await_pin(&lab.cgroup(&path)))
    };
    Sample::of(PODS, announced_first).print("From a known pod's new cgroup to its being governed");
    let made_first = || {
        let (path, pod) = new_pod();
        let cgroup = lab.cgroup(&path);
        std::thread::sleep(SETTLING);
        time(|| {
            api.apply(&pod);
            await_pin(&cgroup);
        })
    };
    Sample::of(PODS, made_first)
        .print("From the API server's word of a pod with a cgroup, to that");

    let names = Vec::from_iter((0..10_000).map(|n| format!("host{n}.example.com"))).join(",");
    lab.reload(&policy(&[format!("egress: {{ to: [{names}] }}, verdict: allow")]));
    let mut namespaces = 0..;
    let in_a_new_namespace = || {
        let (path, mut pod) = new_pod();
        pod["metadata"]["namespace"] = format!("team{}", namespaces.next().unwrap()).into();
        let cgroup = lab.cgroup(&path);
        time(|| {
            api.apply(&pod);
            await_pin(&cgroup);
        })
    };
    Sample::of(63, in_a_new_namespace)
        .print("The same for the first pod of each of 63 more namespaces, with 10,000 names");
    println!("\nThe agent's resident memory was then at most {:.0} MB.", lab.memory("VmHWM"));
}
