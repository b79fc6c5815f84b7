//! Loads the programs, and attaches them in place of an earlier agent's with no gap.

use std::fs;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{LazyLock, Mutex};
use std::thread::Builder;

use anyhow::{Context, Result, anyhow, bail, ensure};
use aya::programs::links::FdLink;
use aya::programs::{CgroupAttachMode, CgroupSkbAttachType, Program, ProgramError};
use aya::{Btf, BtfError, Ebpf, EbpfLoader};
use aya_log::EbpfLogger;
use aya_obj::generated::bpf_attach_type::{self, *};
use serde::{Deserialize, Serialize};

use super::cgroup::CgroupRoot;
use super::link::Link;
use super::maps::{PINNED, Plain};
use super::pins::Pins;
use super::raw_program::Linked;
use super::unix_sockets::SocketGuard;
use super::{image, offsets, workloads};

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/programs.o"));

/// How many lines from the end of the verifier's log an error shows.
const VERIFIER_LINES: usize = 12;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum BackendChoice {
    Auto,
    Lsm,
    Kill,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Backend {
    Cgroup,
    Lsm,
    Kill,
}

impl Backend {
    pub fn name(self) -> &'static str {
        match self {
            Self::Cgroup => "cgroup",
            Self::Lsm => "lsm",
            Self::Kill => "kill",
        }
    }
}

/// A program of firewall-ebpf, by the name that it and its pin have.
#[derive(Clone, Copy, PartialEq)]
pub struct Hook(&'static str, Point);

/// Where a program is attached.
#[derive(Clone, Copy, PartialEq)]
enum Point {
    Cgroup(bpf_attach_type),
    /// One that aya has no name for.
    RawCgroup(u32),
    Tracepoint,
    Lsm(&'static str),
}

impl Hook {
    /// Every kernel takes these. `connect4` is the last on a cgroup, as `skillwall wait` takes its
    /// answer for that of all.
    const BASIC: [Self; 8] = [
        Self("egress", Point::Cgroup(BPF_CGROUP_INET_EGRESS)),
        Self("ingress", Point::Cgroup(BPF_CGROUP_INET_INGRESS)),
        Self("sock_create", Point::Cgroup(BPF_CGROUP_INET_SOCK_CREATE)),
        Self("sendmsg4", Point::Cgroup(BPF_CGROUP_UDP4_SENDMSG)),
        Self("sendmsg6", Point::Cgroup(BPF_CGROUP_UDP6_SENDMSG)),
        Self("connect6", Point::Cgroup(BPF_CGROUP_INET6_CONNECT)),
        Self("connect4", Point::Cgroup(BPF_CGROUP_INET4_CONNECT)),
        Self("exec_kill", Point::Tracepoint),
    ];
    pub const EXEC_LSM: Self = Self("exec_lsm", Point::Lsm("bprm_check_security"));
    pub const UNIX_LSM: [Self; 2] = [
        Self("unix_connect", Point::Lsm("unix_stream_connect")),
        Self("unix_send", Point::Lsm("unix_may_send")),
    ];
    pub const UNIX_CGROUP: [Self; 2] = [
        Self("connect_unix", Point::RawCgroup(BPF_CGROUP_UNIX_CONNECT as u32)),
        Self("sendmsg_unix", Point::RawCgroup(BPF_CGROUP_UNIX_SENDMSG as u32)),
    ];

    pub fn all() -> impl Iterator<Item = Self> {
        Self::BASIC
            .into_iter()
            .chain([Self::EXEC_LSM])
            .chain(Self::UNIX_LSM)
            .chain(Self::UNIX_CGROUP)
    }

    pub fn name(self) -> &'static str {
        self.0
    }

    fn is_on_cgroup(self) -> bool {
        matches!(self.1, Point::Cgroup(_) | Point::RawCgroup(_))
    }
}

/// The object file, with its maps made and its programs not yet verified.
pub struct Programs {
    loaded: Ebpf,
    linked: Option<Linked>,
    kernel_types: KernelTypes,
}

impl Programs {
    pub(super) fn load(pins: &Pins) -> Result<Self> {
        // Each reads all of the kernel's types.
        let (offsets, mut loader) = std::thread::scope(|scope| {
            let (offsets, loader) = (scope.spawn(offsets::of_running_kernel), EbpfLoader::new());
            (offsets.join().unwrap_or_else(|_| bail!("cannot read the kernel's types")), loader)
        });
        let offsets = Plain(offsets?);
        image::ensure_switch(&pins.map_path("TABLES")).context("cannot create a BPF map")?;
        // The programs have nothing to relocate.
        loader.btf(None).override_global("OFFSETS", &offsets, true);
        for name in PINNED {
            loader.map_pin_path(name, pins.map_path(name));
        }
        let loaded = loader.load(OBJECT).context("cannot create the kernel's maps")?;
        Ok(Self { loaded, linked: None, kernel_types: LazyLock::new(Btf::from_sys_fs) })
    }

    fn linked(&mut self) -> Result<&Linked> {
        let linked = self.linked.take().map_or_else(|| Linked::new(OBJECT, &self.loaded), Ok)?;
        Ok(self.linked.insert(linked))
    }

    /// Verifying is most of an agent's start, and the kernel can do it for several programs at once.
    /// A refusal shows later, if that program is needed.
    fn verify_together(&mut self) {
        let types = &self.kernel_types;
        std::thread::scope(|scope| {
            for (name, program) in self.loaded.programs_mut() {
                let hook = Hook::all().find(|it| it.0 == name && !Hook::UNIX_CGROUP.contains(it));
                let Some(hook) = hook else { continue };
                let _ = Builder::new().spawn_scoped(scope, move || verify(program, hook, types));
            }
        });
    }

    fn verify(&mut self, hook: Hook) -> Result<&mut Program> {
        let program = self.loaded.program_mut(hook.0).context("it is not in the object file")?;
        verify(program, hook, &self.kernel_types).map(|()| program)
    }
}

type KernelTypes = LazyLock<Result<Btf, BtfError>>;

fn verify(program: &mut Program, hook: Hook, types: &KernelTypes) -> Result<()> {
    let verified = match program {
        _ if program.fd().is_ok() => Ok(()),
        Program::CgroupSock(program) => program.load(),
        Program::CgroupSockAddr(program) => program.load(),
        Program::CgroupSkb(program) => program.load(),
        Program::RawTracePoint(program) => program.load(),
        Program::Lsm(program) if let Point::Lsm(function) = hook.1 => {
            program.load(function, types.as_ref().map_err(|error| anyhow!("{error}"))?)
        }
        _ => bail!("it is of an unexpected kind"),
    };
    verified.map_err(shorten)
}

/// The verifier logs every instruction; the cause is at the end.
fn shorten(error: ProgramError) -> anyhow::Error {
    let ProgramError::LoadError { io_error, verifier_log } = error else { return error.into() };
    let log = verifier_log.to_string();
    let lines: Vec<&str> = log.lines().collect();
    let end = lines[lines.len().saturating_sub(VERIFIER_LINES)..].join("\n");
    anyhow!("{}", format!("the kernel refused the program: {io_error}\n{end}").trim_end())
}

fn new_link(program: &mut Program, hook: Hook, root: &CgroupRoot) -> Result<FdLink> {
    // Links stack whatever the mode.
    let mode = CgroupAttachMode::Single;
    macro_rules! attach {
        ($program:ident, $($argument:expr),*) => {{
            let id = $program.attach($($argument),*)?;
            $program.take_link(id)?
        }};
    }
    Ok(match program {
        Program::CgroupSock(program) => attach!(program, root, mode).try_into()?,
        Program::CgroupSockAddr(program) => attach!(program, root, mode).try_into()?,
        Program::CgroupSkb(program) if hook.0 == "ingress" => {
            attach!(program, root, CgroupSkbAttachType::Ingress, mode).try_into()?
        }
        Program::CgroupSkb(program) => {
            attach!(program, root, CgroupSkbAttachType::Egress, mode).try_into()?
        }
        Program::RawTracePoint(program) => attach!(program, "sched_process_exec").into(),
        Program::Lsm(program) => attach!(program,).into(),
        _ => bail!("it is of an unexpected kind"),
    })
}

fn attach(programs: &mut Programs, hook: Hook, root: &CgroupRoot, pins: &Pins) -> Result<Link> {
    let earlier = pins.link(hook.0).filter(|link| link.cgroup_id() == Some(root.id()));
    let (next, pin) = (pins.link_path("next"), pins.link_path(hook.0));
    let _ = fs::remove_file(&next);
    match (hook.1, earlier) {
        (Point::RawCgroup(attach_type), earlier) => {
            let program = programs.linked()?.load(hook.0, attach_type)?;
            if let Some(link) = earlier {
                return Ok(link.replace_program(program.as_fd()).map(|()| link)?);
            }
            Link::create(program.as_fd(), root.as_fd(), attach_type, &next)?;
        }
        (_, Some(link)) => {
            return Ok(link
                .replace_program(programs.verify(hook)?.fd()?.as_fd())
                .map(|()| link)?);
        }
        // A global hook cannot be swapped, so the new one is attached before the old one goes.
        (_, None) => drop(new_link(programs.verify(hook)?, hook, root)?.pin(&next)?),
    }
    fs::rename(&next, &pin)?;
    Ok(Link::open(&pin)?)
}

/// The attached programs. Holding their links keeps them in force even if the pins are deleted.
pub struct Hooks {
    links: Vec<(Hook, Link)>,
    /// Those that a workload gets too, each with its attach type.
    programs: Vec<(Hook, OwnedFd, u32)>,
    log: Mutex<EbpfLogger<&'static dyn log::Log>>,
    pub lsm_refusal: Option<String>,
    pub sockets: SocketGuard,
}

impl Hooks {
    /// Attaches those that every kernel takes.
    pub fn attach(programs: &mut Programs, root: &CgroupRoot, pins: &Pins) -> Result<Self> {
        let log = Mutex::new(EbpfLogger::init(&mut programs.loaded)?);
        programs.verify_together();
        let mut hooks = Self {
            links: Vec::new(),
            programs: Vec::new(),
            log,
            lsm_refusal: None,
            sockets: SocketGuard::Closed,
        };
        for hook in Hook::BASIC {
            hooks
                .add(hook, programs, root, pins)
                .with_context(|| format!("cannot attach {}", hook.0))?;
            if let (Point::Cgroup(attach_type), Some(program)) =
                (hook.1, programs.loaded.program(hook.0))
            {
                let program = program.fd()?.as_fd().try_clone_to_owned()?;
                hooks.programs.push((hook, program, attach_type as u32));
            }
        }
        for (hook, link) in pins.workloads().flat_map(|id| workloads::links(pins, id)) {
            let Some((_, program, _)) = hooks.for_workloads().find(|it| it.0 == hook) else {
                continue;
            };
            // It fails, too, if the cgroup has gone.
            if let Err(error) = link.replace_program(program)
                && link.cgroup_id().is_some()
            {
                bail!("cannot renew {} for a workload: {error}", hook.0);
            }
        }
        Ok(hooks)
    }

    pub fn for_workloads(&self) -> impl Iterator<Item = (Hook, BorrowedFd<'_>, u32)> {
        self.programs.iter().map(|(hook, program, kind)| (*hook, program.as_fd(), *kind))
    }

    pub fn add(
        &mut self,
        hook: Hook,
        programs: &mut Programs,
        root: &CgroupRoot,
        pins: &Pins,
    ) -> Result<()> {
        self.links.push((hook, attach(programs, hook, root, pins)?));
        Ok(())
    }

    /// Removes our program for a hook, or that of an earlier agent.
    pub fn remove(&mut self, hook: Hook, pins: &Pins) {
        self.links.retain(|(own, _)| *own != hook);
        let _ = fs::remove_file(pins.link_path(hook.0));
    }

    pub fn exec_backend(&self) -> Backend {
        let has_lsm = self.links.iter().any(|(hook, _)| *hook == Hook::EXEC_LSM);
        if has_lsm { Backend::Lsm } else { Backend::Kill }
    }

    pub fn check(&self, pins: &Pins, root: u64) -> Result<()> {
        for (hook, link) in &self.links {
            ensure!(
                !hook.is_on_cgroup() || link.cgroup_id() == Some(root),
                "the {} program was detached from the cgroup root; restart the agent",
                hook.0
            );
            ensure!(
                pins.link_path(hook.0).exists(),
                "the pin of {} is gone, so enforcement would end with this agent; restart it",
                hook.0
            );
        }
        Ok(())
    }

    /// Passes on what the programs wrote with aya-log.
    pub fn flush_log(&self) {
        if let Ok(mut log) = self.log.lock() {
            log.flush();
        }
    }
}
