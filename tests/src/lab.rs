//! An agent with a network, mounts, files, pins and a cgroup root of its own.

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use rustix::mount::{self, MountFlags, MountPropagationFlags, UnmountFlags};
use rustix::process::{Pid, Signal, kill_process};
use rustix::thread::{UnshareFlags, unshare_unsafe};
use serde_json::Value;
use tempfile::TempDir;

use crate::bpf::Map;
use crate::{Probe, Ran, eventually, megabytes};

/// The uid and gid of a member of the launch group.
pub const MEMBER: u32 = 61_000;
pub const NOBODY: u32 = 65_534;

const PATH: &str = "/usr/sbin:/usr/bin:/sbin:/bin";

pub struct Lab {
    directory: TempDir,
    pub cgroup_root: PathBuf,
    agent: Option<Child>,
}

impl Default for Lab {
    /// Moves this thread, and all that it starts, into new network and mount namespaces. The
    /// network has loopback and no route out.
    fn default() -> Self {
        assert!(rustix::process::geteuid().is_root(), "this needs root; use `cargo xtask`");
        // SAFETY: the flags leave the table of file descriptors alone.
        unsafe { unshare_unsafe(UnshareFlags::NEWNET | UnshareFlags::NEWNS) }.unwrap();
        mount::mount_change("/", MountPropagationFlags::PRIVATE | MountPropagationFlags::REC)
            .unwrap();
        Ran::of(Command::new("ip").args(["link", "set", "lo", "up"])).succeeded();
        fs::write("/proc/sys/net/ipv4/ping_group_range", format!("0 {NOBODY}")).unwrap();

        let directory = TempDir::with_prefix_in("skillwall-lab-", "/tmp").unwrap();
        mount::mount("lab", directory.path(), "tmpfs", MountFlags::empty(), c"mode=1777").unwrap();
        let cgroup_root = Self::hierarchy().join(directory.path().file_name().unwrap());
        let lab = Self { directory, cgroup_root, agent: None };
        // The build directory may be closed to the users that commands run as.
        lab.install(&built("probe"), "probe");
        File::create(lab.path("skillwall")).unwrap();
        mount::mount_bind(built("skillwall"), lab.path("skillwall")).unwrap();
        for (name, text) in
            [("resolv.conf", "nameserver 127.0.0.53\n"), ("hosts", "127.0.0.1 localhost\n")]
        {
            fs::write(lab.path(name), text).unwrap();
            mount::mount_bind(lab.path(name), Path::new("/etc").join(name)).unwrap();
        }
        lab
    }
}

/// A binary of this workspace, which is beside this one or one directory up.
fn built(name: &str) -> PathBuf {
    let this = std::env::current_exe().unwrap();
    let mut places = this.ancestors().skip(1).take(2).map(|directory| directory.join(name));
    places
        .find(|it| it.is_file())
        .unwrap_or_else(|| panic!("{name} is not built; use `cargo xtask`"))
}

impl Lab {
    /// A lab whose agent is running.
    pub fn with(policy: &str) -> Self {
        let mut lab = Self::default();
        lab.write_policy(policy);
        lab.start(&[]);
        lab
    }

    /// From now on, `skillwall` is this one.
    pub fn use_binary(&self, binary: &Path) {
        mount::mount_bind(binary, self.path("skillwall")).unwrap();
    }

    /// Gives this machine, as the lab sees it, addresses that are not loopback.
    pub fn add_addresses(&self, addresses: &[&str]) {
        for address in addresses {
            Ran::of(Command::new("ip").args(["addr", "add", address, "dev", "lo"])).succeeded();
            eventually("the address is usable", || {
                std::net::UdpSocket::bind((*address, 0)).is_ok()
            });
        }
    }

    /// Hides a directory of the host behind an empty one that anyone may write.
    pub fn replace_directory(&self, path: &str) {
        mount::mount("lab", path, "tmpfs", MountFlags::empty(), c"mode=1777").unwrap();
    }

    /// Where cgroup2 is mounted.
    pub fn hierarchy() -> PathBuf {
        let mounts = fs::read_to_string("/proc/thread-self/mounts").unwrap();
        let mut fields = mounts.lines().map(|line| line.split(' ').collect::<Vec<_>>());
        fields.find(|fields| fields[2] == "cgroup2").expect("cgroup2 is not mounted")[1].into()
    }

    pub fn path(&self, name: &str) -> String {
        self.directory.path().join(name).into_os_string().into_string().unwrap()
    }

    /// Copies a program into the lab. `cp` does it: a file that one of our threads has open for
    /// writing when another forks cannot be executed.
    pub fn install(&self, from: &Path, name: &str) -> String {
        let path = self.path(name);
        fs::create_dir_all(Path::new(&path).parent().unwrap()).unwrap();
        Ran::of(Command::new("cp").arg(from).arg(&path)).succeeded();
        fs::set_permissions(&path, fs::Permissions::from_mode(0o755)).unwrap();
        path
    }

    /// Shows a directory in the lab, where every user can reach it.
    pub fn bind(&self, directory: &Path, name: &str) -> String {
        fs::create_dir(self.path(name)).unwrap();
        mount::mount_bind(directory, self.path(name)).unwrap();
        self.path(name)
    }

    pub fn install_probe(&self, name: &str) -> String {
        self.install(self.path("probe").as_ref(), name)
    }

    pub fn install_bytes(&self, content: impl AsRef<[u8]>, name: &str) -> String {
        fs::write(self.path("staging"), content).unwrap();
        self.install(self.path("staging").as_ref(), name)
    }

    pub fn write_policy(&self, policy: &str) {
        fs::write(self.path("policy.new"), policy).unwrap();
        fs::rename(self.path("policy.new"), self.path("policy.yaml")).unwrap();
    }

    #[track_caller]
    pub fn reload(&self, policy: &str) {
        self.write_policy(policy);
        self.cli(&["reload"]).succeeded();
    }

    /// `skillwall` with these arguments, talking to this lab's agent.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = self.program(&self.path("skillwall"));
        command
            .args(arguments)
            .env("SKILLWALL_SOCKET", self.path("control.sock"))
            .stdin(Stdio::null());
        command
    }

    /// Another program, outside any run.
    pub fn program(&self, name: &str) -> Command {
        let mut command = Command::new(name);
        command.env_clear().env("PATH", PATH).current_dir(self.directory.path());
        command
    }

    /// Writes `cert.pem`, which signs itself, and `key.pem`.
    pub fn make_certificate(&self, alternative_names: &str) {
        let request = format!(
            "req -config /dev/null -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes \
             -subj /CN=lab -keyout key.pem -out cert.pem -addext subjectAltName={alternative_names}"
        );
        Ran::of(self.program("openssl").args(request.split(' '))).succeeded();
    }

    pub fn command_as(&self, user: u32, arguments: &[&str]) -> Command {
        let mut command = self.command(arguments);
        command.uid(user).gid(user);
        command
    }

    pub fn cli(&self, arguments: &[&str]) -> Ran {
        Ran::of(&mut self.command(arguments))
    }

    #[track_caller]
    pub fn json(&self, arguments: &[&str]) -> Vec<Value> {
        Ran::of(self.command(&["--json"]).args(arguments)).succeeded().json_lines()
    }

    /// Runs a command as the skill `s`.
    pub fn run(&self, command: &[&str]) -> Ran {
        Ran::of(self.command(&["run", "--skill", "s", "--"]).args(command))
    }

    /// Launches the probe as the skill `s`.
    pub fn probe(&self) -> Probe {
        self.probe_with(&["--skill", "s"])
    }

    pub fn probe_with(&self, flags: &[&str]) -> Probe {
        Probe::start(self.command(&["run"]).args(flags).args(["--", &self.path("probe")]))
    }

    /// `agent` or `detach`, with this lab's directories.
    pub fn with_directories(&self, verb: &str) -> Command {
        let mut command = self.command(&[verb, "--state-dir", &self.path("state")]);
        command.args(["--pin-dir", &self.path("pins"), "--cgroup-root"]).arg(&self.cgroup_root);
        command
    }

    /// The back end that every agent of this test run must use, if one is set.
    pub fn required_backend() -> Option<String> {
        std::env::var("SKILLWALL_TEST_BACKEND").ok()
    }

    pub fn agent_command(&self, flags: &[&str]) -> Command {
        let mut command = self.with_directories("agent");
        command
            .args(["--launch-group", &MEMBER.to_string()])
            .env("KUBECONFIG", self.path("kubeconfig"));
        if !flags.contains(&"--policy") {
            command.args(["--policy", &self.path("policy.yaml")]);
        }
        if let Some(backend) =
            Self::required_backend().filter(|_| !flags.contains(&"--exec-backend"))
        {
            command.args(["--exec-backend", &backend]);
        }
        // It trusts what `make_certificate` writes, and nothing else.
        command.args(flags).env("SSL_CERT_FILE", self.path("cert.pem"));
        command
    }

    /// Starts the agent, and waits until it listens.
    #[track_caller]
    pub fn start(&mut self, flags: &[&str]) {
        self.start_by(&mut self.agent_command(flags));
    }

    #[track_caller]
    pub fn start_by(&mut self, command: &mut Command) {
        assert!(self.try_to_start(command), "the agent did not start");
        self.cli(&["status"]).succeeded();
    }

    /// False if the agent ends instead of listening.
    pub fn try_to_start(&mut self, command: &mut Command) -> bool {
        let log = File::options().append(true).create(true).open(self.path("agent.log")).unwrap();
        let mut agent = command.stderr(log).spawn().unwrap();
        let mut has_ended = false;
        eventually("the agent listens", || {
            has_ended = agent.try_wait().unwrap().is_some();
            has_ended || UnixStream::connect(self.path("control.sock")).is_ok()
        });
        self.agent = (!has_ended).then_some(agent);
        !has_ended
    }

    /// Of the agent, in megabytes. `field` is one of `/proc/PID/status`.
    pub fn memory(&self, field: &str) -> f64 {
        megabytes(&format!("/proc/{}/status", self.agent_pid()), field)
    }

    pub fn map(&self, name: &str) -> Map {
        Map::pinned(&self.path(&format!("pins/v1/{name}")))
    }

    pub fn agent_pid(&self) -> u32 {
        self.agent.as_ref().expect("no agent is running").id()
    }

    pub fn signal_agent(&self, signal: Signal) {
        kill_process(Pid::from_raw(self.agent_pid() as i32).unwrap(), signal).unwrap();
    }

    pub fn stop_agent(&mut self, signal: Signal) {
        self.signal_agent(signal);
        self.agent.take().unwrap().wait().unwrap();
    }

    /// A killed agent loses the events that it has read and not yet stored. A query stores them.
    pub fn store_events(&self) {
        self.cli(&["events"]).succeeded();
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.path("agent.log")).unwrap_or_default()
    }

    /// The status and the body.
    pub fn get(&self, route: &str) -> (u16, String) {
        let response = crate::api::request(&format!("GET {route}"), "", b"");
        (response.status, response.text)
    }

    /// `series` is as the agent prints it, without the prefix `skillwall_`.
    #[track_caller]
    pub fn metric(&self, series: &str) -> f64 {
        let (text, start) = (self.get("/metrics").1, format!("skillwall_{series} "));
        let value = text.lines().find_map(|line| line.strip_prefix(&start));
        value.unwrap_or_else(|| panic!("no {series} in\n{text}")).parse().unwrap()
    }

    /// The kernel's count for the skill `s`.
    pub fn decisions(&self, stage: &str, verdict: &str) -> u64 {
        self.metric(&format!(
            "decisions_total{{skill=\"s\",stage=\"{stage}\",verdict=\"{verdict}\"}}"
        )) as u64
    }

    /// The spend of a run, in cents.
    #[track_caller]
    pub fn spend(&self, run: &str) -> f64 {
        self.json(&["runs"]).iter().find(|it| it["run"] == run).unwrap()["spend_cents"]
            .as_f64()
            .unwrap()
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        if self.agent.is_some() {
            self.stop_agent(Signal::KILL);
        }
        if std::thread::panicking() {
            let log = self.log();
            let start = log.rmatch_indices('\n').nth(200).map_or(0, |it| it.0);
            eprintln!("--- the end of the agent's log\n{}", &log[start..]);
        }
        crate::workload::remove_cgroup(&Self::hierarchy().join(self.scratch()));
        let _ = fs::write(self.cgroup_root.join("cgroup.kill"), "1");
        let events = self.cgroup_root.join("cgroup.events");
        eventually("the runs are gone", || {
            !fs::read_to_string(&events).is_ok_and(|it| it.contains("populated 1"))
        });
        let detached = Ran::of(&mut self.with_directories("detach"));
        let _ = fs::remove_dir(&self.cgroup_root);
        mount::unmount(self.directory.path(), UnmountFlags::DETACH).unwrap();
        assert!(std::thread::panicking() || !self.cgroup_root.exists(), "{detached:#?}");
    }
}
