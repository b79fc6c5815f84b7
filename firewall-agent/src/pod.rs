//! A labelled pod, and where the kubelet puts its cgroups.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use firewall_policy::Selector;

pub const SKILL_LABEL: &str = "skillwall/skill";

#[derive(Clone, Debug, PartialEq)]
pub struct Pod {
    pub namespace: String,
    pub name: String,
    /// The value of its label.
    pub skill: String,
    /// Those of its containers and their probes.
    pub ports: Vec<u16>,
    /// The names of its containers, by the runtime's ids.
    pub containers: BTreeMap<String, String>,
    /// A container with the privileges to get around its policy.
    pub unconfined: Option<String>,
}

/// By uid.
pub type Pods = BTreeMap<String, Pod>;

/// The cgroups of all pods. The kubelet's `--cgroup-root` puts them further down, as kind's does.
pub static CGROUPS: LazyLock<Vec<Selector>> = LazyLock::new(|| {
    let layouts = [
        "kubepods/pod*",
        "kubepods/{burstable,besteffort}/pod*",
        "*kubepods.slice/*kubepods-pod*.slice",
        "*kubepods.slice/*kubepods-{burstable,besteffort}.slice/*-pod*.slice",
    ];
    let below = |prefix| layouts.map(|layout| format!("{prefix}{layout}"));
    ["", "*/", "*/*/"].into_iter().flat_map(below).filter_map(|it| it.parse().ok()).collect()
});

/// The uid in the name of a pod's cgroup. The systemd driver writes its dashes as underscores.
pub fn uid_in(name: &str) -> Option<String> {
    match name.strip_suffix(".slice") {
        Some(unit) => Some(unit.rsplit_once("-pod")?.1.replace('_', "-")),
        None => name.strip_prefix("pod").map(str::to_owned),
    }
}

/// The id in the name of a container's cgroup, which each runtime dresses in its own way.
pub fn container_id_in(name: &str) -> Option<&str> {
    let mut words = name.split(['-', '.', ':']).filter(|_| !name.contains("conmon"));
    words.find(|it| it.len() == 64 && it.bytes().all(|byte| byte.is_ascii_hexdigit()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_ids_are_read_from_each_runtimes_names() {
        assert_eq!(CGROUPS.len(), 12);
        assert_eq!(uid_in("kubelet-kubepods-burstable-pod1_a.slice").unwrap(), "1-a");
        assert_eq!(uid_in("pod1-a").unwrap(), "1-a");
        let id = "ab".repeat(32);
        for name in ["ID", "crio-ID", "crio-ID.scope", "cri-containerd-ID.scope", "docker-ID.scope"]
        {
            assert_eq!(container_id_in(&name.replace("ID", &id)), Some(id.as_str()));
        }
        assert_eq!(container_id_in(&format!("crio-conmon-{id}.scope")), None);
    }
}
