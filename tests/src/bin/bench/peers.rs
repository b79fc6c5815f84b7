//! Other tools that do the same work. Each is looked for in `PATH`, and is `None` if it is not there.

use std::path::PathBuf;
use std::process::Command;

use serde_json::json;
use skillwall_lab::{Lab, Probe};

use crate::fixtures::{HOST, drain, unused_addresses};

pub const SANDLOCK: &str = "Sandlock";
pub const SANDBOX_RUNTIME: &str = "sandbox-runtime";

fn find(lab: &Lab, name: &str) -> Option<Command> {
    let search = std::env::var_os("PATH")?;
    let path: PathBuf =
        std::env::split_paths(&search).map(|it| it.join(name)).find(|it| it.is_file())?;
    let mut command = lab.program(path.to_str()?);
    command.env("PATH", &search).env("HOME", lab.path(""));
    Some(command)
}

/// Follow each of these with the command to run. It may reach `destination`, among ten.
pub fn sandlock(lab: &Lab, destination: &str) -> Option<Command> {
    let mut command = find(lab, "sandlock")?;
    command.arg("run");
    for (flag, paths) in
        [("-r", &["/usr", "/lib", "/bin", "/etc", "/proc"][..]), ("-w", &["/tmp", "/dev"])]
    {
        command.args(paths.iter().flat_map(|path| [flag, path]));
    }
    for to in unused_addresses(9, 1).map(|it| it + ":443").chain([destination.to_owned()]) {
        command.args(["--net-allow", &to]);
    }
    command.arg("--");
    Some(command)
}

pub fn sandbox_runtime(lab: &Lab) -> Option<Command> {
    // A name may lead to an address of this host only if that is listed too.
    let settings = json!({
        "network": { "allowedDomains": [HOST.1, HOST.0], "deniedDomains": [] },
        "filesystem": { "denyRead": [], "allowWrite": ["/tmp"], "denyWrite": [] },
    });
    std::fs::write(lab.path("srt.json"), settings.to_string()).unwrap();
    let mut command = find(lab, "srt")?;
    command.args(["--settings", &lab.path("srt.json"), "--"]);
    Some(command)
}

/// It has no rules for the network, so it gives none.
pub fn bubblewrap(lab: &Lab) -> Option<Command> {
    let mut command = find(lab, "bwrap")?;
    command.args("--ro-bind / / --dev /dev --proc /proc --tmpfs /tmp --unshare-all --".split(' '));
    Some(command)
}

pub fn probe_under(lab: &Lab, peer: Option<Command>) -> Option<Probe> {
    Some(Probe::start(peer?.arg(lab.path("probe"))))
}

/// The two that hold a command to [`HOST`] by name.
pub fn probes_by_name(lab: &Lab) -> [(&'static str, Option<Probe>); 2] {
    let by_sandlock = sandlock(lab, &format!("{}:8080", HOST.1));
    [(SANDLOCK, by_sandlock), (SANDBOX_RUNTIME, sandbox_runtime(lab))]
        .map(|(name, peer)| (name, probe_under(lab, peer)))
}

/// Loads rules that deny these addresses, into the network that it is started in.
fn nft(lab: &Lab, lists: u32, each: u32) -> Option<Command> {
    let mut nft = find(lab, "nft")?;
    let elements = Vec::from_iter(unused_addresses(lists, each)).join(",");
    let rules = format!(
        "table inet bench {{ set denied {{ type ipv4_addr; elements = {{ {elements} }} }}
           chain out {{ type filter hook output priority 0; policy drop
             ip daddr @denied counter reject; ip daddr 127.0.0.1 counter accept; }}
         }}"
    );
    std::fs::write(lab.path("rules.nft"), rules).unwrap();
    nft.args(["-f", &lab.path("rules.nft")]);
    Some(nft)
}

/// Loads them into a new network each time.
pub fn nftables_reload(lab: &Lab, lists: u32, each: u32) -> Option<Command> {
    let (nft, mut command) = (nft(lab, lists, each)?, lab.program("unshare"));
    command.arg("--net").arg(nft.get_program()).args(nft.get_args());
    Some(command)
}

/// A probe in a network of its own, with a server on port 80 and these addresses denied.
pub fn nftables(lab: &Lab, lists: u32, each: u32) -> Option<Probe> {
    let mut nft = nft(lab, lists, each)?;
    let start = || {
        // SAFETY: the flag leaves the table of file descriptors alone.
        unsafe { rustix::thread::unshare_unsafe(rustix::thread::UnshareFlags::NEWNET) }.unwrap();
        assert!(lab.program("ip").args(["link", "set", "lo", "up"]).status().unwrap().success());
        std::fs::write("/proc/sys/net/ipv4/tcp_max_tw_buckets", "0").unwrap();
        assert!(nft.status().unwrap().success());
        drain(80);
        crate::fixtures::bare_probe(lab)
    };
    Some(std::thread::scope(|scope| scope.spawn(start).join().unwrap()))
}
