//! `skillwall doctor`. Facts about the host explain a failure, but only a trial shows success:
//! it attaches the real programs to a cgroup of its own, and tries each hook.

use std::fs;
use std::path::Path;

use anyhow::Result;
use rustix::thread::CapabilitySet;
use serde::Serialize;

use crate::control::{Client, DEFAULT_GROUP};
use crate::kernel::{self, KERNEL_BTF, SocketGuard};
use crate::launch::{Landlock, can_tell_sockets, embedded};
use crate::output;

const OLDEST_KERNEL: (u8, u8) = (6, 1);

/// Each with what the agent needs it for.
const CAPABILITIES: [(CapabilitySet, &str); 4] = [
    (CapabilitySet::SYS_ADMIN, "CAP_SYS_ADMIN (programs, mounts, namespaces)"),
    (CapabilitySet::NET_ADMIN, "CAP_NET_ADMIN (network programs)"),
    (CapabilitySet::NET_RAW, "CAP_NET_RAW (the self-test)"),
    (CapabilitySet::SYS_PTRACE, "CAP_SYS_PTRACE (resetting cut connections)"),
];

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Status {
    Ok,
    Warn,
    Fail,
}

#[derive(Serialize)]
struct Finding {
    check: String,
    status: Status,
    detail: String,
    fix: Option<String>,
}

/// `outcome` has the detail either way, and `fix` is shown if it is an error.
fn finding(check: &str, severity: Status, outcome: Result<String, String>, fix: &str) -> Finding {
    let (status, fix) =
        if outcome.is_ok() { (Status::Ok, None) } else { (severity, Some(fix.to_owned())) };
    Finding {
        check: check.to_owned(),
        status,
        detail: outcome.unwrap_or_else(|detail| detail),
        fix,
    }
}

fn holds(is_so: bool, yes: impl Into<String>, no: impl Into<String>) -> Result<String, String> {
    if is_so { Ok(yes.into()) } else { Err(no.into()) }
}

pub fn run(socket: &Path, json: bool) -> Result<u8> {
    let mut findings = requirements();
    if findings.iter().all(|finding| finding.status != Status::Fail) {
        findings.extend(trial());
    }
    findings.extend(confinement());
    findings.extend(set_up(socket));
    let can_enforce = findings.iter().all(|finding| finding.status != Status::Fail);
    if json {
        findings.iter().try_for_each(output::json)?;
    } else {
        output::table(findings.into_iter().flat_map(|Finding { check, status, detail, fix }| {
            let status = match status {
                Status::Ok => "ok",
                Status::Warn => "warn",
                Status::Fail => "FAIL",
            };
            let fix = fix.map(|fix| [String::new(), String::new(), format!("fix: {fix}")]);
            [[status.to_owned(), check, detail]].into_iter().chain(fix)
        }))?;
        output::line(if can_enforce {
            "This host can enforce."
        } else {
            "Enforcement is not proven on this host."
        })?;
    }
    Ok((!can_enforce).into())
}

fn requirements() -> Vec<Finding> {
    let release = rustix::system::uname().release().to_string_lossy().into_owned();
    let is_recent =
        procfs::KernelVersion::current().is_ok_and(|it| (it.major, it.minor) >= OLDEST_KERNEL);
    let held = rustix::thread::capabilities(None).map_or(CapabilitySet::empty(), |it| it.effective);
    let missing: Vec<_> =
        CAPABILITIES.iter().filter(|it| !held.contains(it.0)).map(|it| it.1).collect();
    let privileges = match rustix::process::geteuid().is_root() {
        true => holds(missing.is_empty(), "root", format!("missing {}", missing.join(", "))),
        false => Err("not root, so the hooks cannot be tried".to_owned()),
    };
    let cgroup2 = kernel::cgroup2_mount().map(|point| format!("mounted at {}", point.display()));
    vec![
        finding(
            "kernel",
            Status::Fail,
            holds(is_recent, &release, &release),
            "use Linux 6.1 or later",
        ),
        finding(
            "btf",
            Status::Fail,
            holds(Path::new(KERNEL_BTF).exists(), KERNEL_BTF, format!("{KERNEL_BTF} is missing")),
            "mount sysfs, or use a kernel with CONFIG_DEBUG_INFO_BTF=y",
        ),
        finding(
            "cgroup2",
            Status::Fail,
            cgroup2.map_err(|_| "not mounted".to_owned()),
            "mount -t cgroup2 none /sys/fs/cgroup",
        ),
        finding(
            "seccomp",
            Status::Fail,
            holds(
                Path::new("/proc/sys/kernel/seccomp").exists(),
                "available",
                "not in this kernel",
            ),
            "use a kernel with CONFIG_SECCOMP_FILTER=y",
        ),
        finding(
            "privileges",
            Status::Fail,
            privileges,
            "use sudo; in a container, grant these capabilities",
        ),
    ]
}

fn confinement() -> Vec<Finding> {
    let Some(landlock) = Landlock::of_this_kernel() else {
        return vec![finding(
            "landlock",
            Status::Fail,
            Err("not active, so `run` refuses".to_owned()),
            Landlock::FIX,
        )];
    };
    let files = holds(
        landlock.guards_truncation(),
        "confines files",
        "confines files; `truncate` by path and `openat2` are refused everywhere",
    );
    let signals = holds(
        landlock.has_scopes(),
        "stay within a run",
        "stay within a run; its wrapper judges each, and without that none can be sent",
    );
    vec![
        finding(
            "landlock",
            Status::Warn,
            files,
            "none is needed for safety; Linux 6.2 lifts this limit",
        ),
        finding(
            "signals",
            Status::Warn,
            signals,
            "none is needed for safety; Linux 6.12 lifts this limit",
        ),
    ]
}

fn trial() -> Vec<Finding> {
    const FIX: &str = "in a container, make it privileged and mount the host's cgroup2 writable; \
        on a host, the kernel needs CONFIG_CGROUP_BPF=y and CONFIG_BPF_EVENTS=y, and no lockdown";
    let (health, lsm_refusal, sockets) =
        match embedded::private_places().and_then(|it| kernel::trial(&it)) {
            Ok(result) => result,
            Err(error) => {
                return vec![finding("programs", Status::Fail, Err(format!("{error:#}")), FIX)];
            }
        };
    let self_test = health.fault.map_or(Ok("passed".to_owned()), Err);
    let mut findings = vec![finding("self-test", Status::Fail, self_test, FIX)];
    findings.extend(health.hooks.iter().map(|it| {
        let proven = format!("stopped a forbidden action ({})", it.backend.name());
        finding(&it.hook, Status::Fail, holds(it.enforcing, proven, "not proven"), "see self-test")
    }));

    let active = fs::read_to_string("/sys/kernel/security/lsm").unwrap_or_default();
    let fix = if active.split(',').any(|name| name.trim() == "bpf") {
        "none is needed; for EPERM, lift what keeps this host from loading LSM programs"
    } else {
        "none is needed; for EPERM, boot a kernel with CONFIG_BPF_LSM=y and `bpf` in its lsm= list"
    };
    let refusal =
        lsm_refusal.map(|it| format!("a denied program is killed instead of refused: {it}"));
    let lsm = refusal.map_or(Ok("a denied program is refused with EPERM".to_owned()), Err);
    findings.push(finding("bpf-lsm", Status::Warn, lsm, fix));
    let exact = holds(sockets == SocketGuard::Lsm, sockets.describe(), sockets.describe());
    findings.push(finding(
        "unix-sockets",
        Status::Warn,
        exact,
        "none is needed for safety; BPF LSM lifts these limits",
    ));
    if sockets == SocketGuard::Broker {
        let told = holds(
            can_tell_sockets(),
            "tells a run's own sockets",
            "missing, so a run's own sockets are closed too",
        );
        findings.push(finding("unix-diag", Status::Warn, told, "modprobe unix_diag"));
    }
    findings
}

fn set_up(socket: &Path) -> [Finding; 2] {
    let has_group = nix::unistd::Group::from_name(DEFAULT_GROUP).is_ok_and(|group| group.is_some());
    let agent = Client::connect(socket).map(|_| format!("listening on {}", socket.display()));
    [
        finding(
            "launch-group",
            Status::Warn,
            holds(
                has_group,
                DEFAULT_GROUP,
                format!("there is no group {DEFAULT_GROUP}, so by default only root can launch"),
            ),
            &format!("groupadd --system {DEFAULT_GROUP} && usermod -aG {DEFAULT_GROUP} USER"),
        ),
        finding(
            "agent",
            Status::Warn,
            agent.map_err(|_| format!("none can be reached at {}", socket.display())),
            "start `skillwall agent`; `run --policy` and `run --allow` need none",
        ),
    ]
}
