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
}
