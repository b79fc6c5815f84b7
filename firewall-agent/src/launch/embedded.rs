//! An agent for one launch. It is a process of its own, so that the run is still cleaned up if the
//! wrapper is killed; and its pins are in a mount namespace that the run keeps alive, so that the
//! run is still governed if both are.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use firewall_policy::Loaded;
use nix::unistd::{ForkResult, Pid, fork};

use crate::control::{Client, ControlSocket, Reply, server};
use crate::kernel::{self, BackendChoice, CgroupRoot, Places};
use crate::service::{Service, Setup};
use crate::store::Store;

const ROOT_PREFIX: &str = "skillwall-embedded-";

/// A cgroup root and a pin directory that no other process knows. This one must have one thread.
pub fn private_places() -> Result<Places> {
    let hierarchy = kernel::cgroup2_mount()?;
    for entry in fs::read_dir(&hierarchy)?.flatten() {
        if entry.file_name().to_string_lossy().starts_with(ROOT_PREFIX) {
            CgroupRoot::remove_if_abandoned(&entry.path());
        }
    }
    let cgroup_root = hierarchy.join(format!("{ROOT_PREFIX}{:016x}", rand::random::<u64>()));
    Ok(Places { cgroup_root, pin_dir: kernel::mount_private_bpffs()? })
}

/// When dropped, waits for the agent to have cleaned up. Drop the client first.
pub struct Helper {
    pid: Pid,
    cgroup_root: PathBuf,
}

pub fn start(policy: Loaded) -> Result<(Client, Helper)> {
    ensure!(
        super::privileges::has_root_powers(),
        "--policy and --allow load kernel programs, which needs root outside any run; use sudo, \
         or --skill with a running agent"
    );
    let places = private_places()?;
    let (ours, theirs) = UnixStream::pair()?;
    // SAFETY: the wrapper has one thread.
    match unsafe { fork() }.context("cannot start the embedded agent")? {
        ForkResult::Parent { child } => {
            Ok((Client::over(ours)?, Helper { pid: child, cgroup_root: places.cgroup_root }))
        }
        ForkResult::Child => {
            drop(ours);
            let served = leave_caller(&theirs).and_then(|()| serve(&theirs, places, policy));
            if let Err(error) = &served {
                let reply = serde_json::to_string(&Reply::Error(format!("{error:#}")));
                let _ = writeln!(&theirs, "{}", reply.unwrap_or_default());
            }
            std::process::exit(served.is_err().into());
        }
    }
}

/// Takes this process out of reach of the terminal's signals, and lets go of the caller's files:
/// whoever reads a pipe to its end would otherwise wait for us.
fn leave_caller(kept: &UnixStream) -> Result<()> {
    rustix::process::setsid()?;
    std::env::set_current_dir("/")?;
    let kept = kept.as_raw_fd();
    // SAFETY: nothing in this process owns a descriptor but the one that is kept. An empty range
    // is an error that changes nothing.
    unsafe {
        libc::syscall(libc::SYS_close_range, 3, kept - 1, 0);
        libc::syscall(libc::SYS_close_range, kept + 1, u32::MAX, 0);
    }
    let null = File::options().read(true).write(true).open("/dev/null")?;
    rustix::stdio::dup2_stdin(&null)?;
    rustix::stdio::dup2_stdout(&null)?;
    Ok(rustix::stdio::dup2_stderr(&null)?)
}

fn serve(wrapper: &UnixStream, places: Places, policy: Loaded) -> Result<()> {
    // For nested runs.
    let name = format!("{ROOT_PREFIX}{:016x}", rand::random::<u64>());
    let setup = Setup {
        places,
        exec_backend: BackendChoice::Auto,
        policy_path: None,
        policy_revision: None,
        listen: None,
        has_tls: false,
        control: format!("@{name}"),
    };
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let service = Service::start(setup, Vec::new(), policy, Store::in_memory()?).await?;
        let (socket, served) = (ControlSocket::bind_abstract(&name)?, service.clone());
        tokio::spawn(async move { server::serve(&socket, served).await });
        wrapper.set_nonblocking(true)?;
        server::converse(
            tokio::net::UnixStream::from_std(wrapper.try_clone()?)?,
            None,
            service.clone(),
        )
        .await;
        service.dismantle().await
    })
}

impl Drop for Helper {
    fn drop(&mut self) {
        let _ = nix::sys::wait::waitpid(self.pid, None);
        // In case it failed to start, or was killed.
        CgroupRoot::remove_if_abandoned(&self.cgroup_root);
        let _ = fs::remove_dir(&self.cgroup_root);
    }
}
