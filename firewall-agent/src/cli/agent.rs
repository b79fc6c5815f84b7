//! `skillwall agent` and `skillwall detach`.

use std::net::SocketAddr;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net as unix;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::control::{ControlSocket, server};
use crate::kernel::{self, BackendChoice, Places};
use crate::records::path_text;
use crate::service::{Caller, Service, Setup, Via};
use crate::store::Store;
use crate::{http, kubernetes, output, policy_files};

#[derive(clap::Args)]
pub struct Options {
    /// A policy file, or a directory of them
    #[arg(long, value_name = "FILE|DIR")]
    policy: PathBuf,

    #[command(flatten)]
    directories: Directories,

    /// Where to serve the console, the API, /healthz, /readyz and /metrics
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:9477")]
    listen: String,
    /// Serve them over TLS, with this PEM certificate chain; SIGHUP reads it again
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The PEM private key of that certificate
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,

    /// How a denied program is stopped: lsm refuses it with EPERM, kill ends it before its first instruction
    #[arg(long, value_name = "BACKEND", default_value = "auto", ignore_case = true)]
    exec_backend: BackendChoice,

    /// The group whose members may launch skills [default: skillwall, if it exists]
    #[arg(long, value_name = "GROUP")]
    launch_group: Option<String>,

    /// Govern this node's pods that have the label skillwall/skill
    #[arg(long, requires = "node_name")]
    kubernetes: bool,
    /// This node's name in Kubernetes
    #[arg(long, value_name = "NAME", env = "NODE_NAME")]
    node_name: Option<String>,

    /// How many events the history keeps
    #[arg(long, value_name = "N", default_value_t = 1_000_000)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    max_events: u32,

    /// The least level that is logged, from error to trace; --json makes each line an object
    #[arg(long, value_name = "LEVEL", env = "SKILLWALL_LOG", default_value = "info")]
    log_level: LevelFilter,
}

#[derive(clap::Args)]
pub struct Directories {
    /// Where events, runs and modes are stored
    #[arg(long, value_name = "DIR", default_value = "/var/lib/skillwall")]
    state_dir: PathBuf,

    /// The cgroup under which runs live; a relative path is under the cgroup2 mount
    #[arg(long, value_name = "DIR", default_value = "skillwall")]
    cgroup_root: PathBuf,

    /// Where maps and links are pinned; a relative path is under /sys/fs/bpf
    #[arg(long, value_name = "DIR", default_value = "skillwall")]
    pin_dir: PathBuf,
}

impl Directories {
    fn places(&self) -> Result<Places> {
        ensure!(rustix::process::geteuid().is_root(), "this command needs root; use sudo");
        Places::resolve(self.cgroup_root.clone(), self.pin_dir.clone())
    }
}

pub fn run(options: Options, socket: &Path, json: bool) -> Result<()> {
    let log =
        tracing_subscriber::fmt().with_max_level(options.log_level).with_writer(std::io::stderr);
    // A log that nobody reads any more is no reason to stop.
    let log = log.log_internal_errors(false);
    // rmcp would log what servers and clients send as it is, credentials too.
    let targets =
        Targets::new().with_default(options.log_level).with_target("rmcp", LevelFilter::OFF);
    // What matters of kube's is logged by us.
    let targets = targets.with_target("kube", LevelFilter::OFF);
    if json {
        log.json().flatten_event(true).finish().with(targets).init()
    } else {
        log.with_target(false).finish().with(targets).init()
    }
    if let Err(error) = kernel::join_hosts_namespace() {
        tracing::warn!("{error:#}");
    }
    rustix::process::umask(0o022.into());
    // Each live launch holds a connection.
    let most = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most });
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let served = runtime.block_on(serve(options, socket));
    runtime.shutdown_background();
    served
}

async fn serve(options: Options, socket: &Path) -> Result<()> {
    // First, so that a SIGHUP during the start is a reload and not the end.
    let mut hangup = signal(SignalKind::hangup())?;
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);

    // All that can be wrong with the flags shows before the kernel is touched.
    let policy_revision = policy_files::revision(&options.policy);
    let files = policy_files::read(&options.policy)?;
    let policy = policy_files::parse(&files)?;
    let tls = options
        .tls_cert
        .zip(options.tls_key)
        .map(|(cert, key)| http::Tls::load(cert, key))
        .transpose()?;
    let pods = match options.node_name.filter(|_| options.kubernetes) {
        Some(node) => Some(kubernetes::Watch::prepare(node).await?),
        None => None,
    };
    let places = options.directories.places()?;
    let store = Store::open(&options.directories.state_dir, options.max_events)?;
    let socket = &std::path::absolute(socket)?;
    let group = ControlSocket::prepare(socket, options.launch_group.as_deref())?;
    let web = TcpListener::bind(&options.listen).await;
    let web = web.with_context(|| format!("cannot listen on {}", options.listen))?;
    let listen = web.local_addr()?;
    if tls.is_none() && !listen.ip().is_loopback() {
        tracing::warn!(%listen, "tokens would cross the network in the clear; pass --tls-cert and --tls-key");
    }

    let setup = Setup {
        places,
        exec_backend: options.exec_backend,
        policy_path: Some(options.policy),
        policy_revision,
        listen: Some(listen),
        has_tls: tls.is_some(),
        control: path_text(socket),
    };
    let service = Service::start(setup, files, policy, store).await?;
    if let Some(pods) = pods {
        tokio::spawn(pods.run(service.clone()));
    }
    let control = ControlSocket::bind(socket, group)?;
    announce(&service, socket, listen).await;

    let reload = async {
        while hangup.recv().await.is_some() {
            if let Some(Err(error)) = tls.as_ref().map(http::Tls::reload) {
                tracing::error!("the old certificate stays in use: {error:#}");
            }
            // It logs its own result.
            let _ = service.reload(Caller::by(Via::Agent)).await;
        }
    };
    tokio::select! {
        () = server::serve(&control, service.clone()) => {}
        () = http::serve(web, tls.as_ref(), service.clone()) => {}
        () = reload => {}
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    drop(control);
    service.stop().await;
    tracing::info!("stopped; enforcement stays in place until `skillwall detach`");
    Ok(())
}

async fn announce(service: &std::sync::Arc<Service>, socket: &Path, listen: SocketAddr) {
    let status = service.status().await;
    status.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    tracing::info!(
        socket = %socket.display(),
        %listen,
        exec_backend = status.exec_backend.name(),
        generation = status.generation,
        adopted_runs = status.runs_active,
        "enforcing"
    );
    if let Err(error) = tell_systemd() {
        tracing::warn!("cannot tell systemd that the agent is ready: {error}");
    }
}

fn tell_systemd() -> std::io::Result<()> {
    let Some(name) = std::env::var_os("NOTIFY_SOCKET") else { return Ok(()) };
    let address = match name.as_encoded_bytes().strip_prefix(b"@") {
        Some(name) => unix::SocketAddr::from_abstract_name(name),
        None => unix::SocketAddr::from_pathname(name),
    };
    unix::UnixDatagram::unbound()?.send_to_addr(b"READY=1", &address?).map(drop)
}

pub fn detach(directories: &Directories, json: bool) -> Result<()> {
    let places = directories.places()?;
    let detached = kernel::detach(&places)?;
    if detached.has_processes {
        let root = places.cgroup_root.display();
        output::note(&format!("warning: the processes left in {root} are no longer governed"));
    }
    if json {
        output::json(&serde_json::json!({
            "detached": detached.was_attached,
            "processes_left": detached.has_processes,
        }))
    } else if detached.was_attached {
        output::line("detached; nothing is enforced now")
    } else {
        output::line(&format!("nothing is pinned in {}", places.pin_dir.display()))
    }
}
