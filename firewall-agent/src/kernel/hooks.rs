//! Loads the programs, and attaches them in place of an earlier agent's with no gap.

use std::fs;
use std::os::fd::AsFd;
use std::sync::Mutex;

use anyhow::{Context, Result, anyhow, bail, ensure};
use aya::programs::links::FdLink;
use aya::programs::{CgroupAttachMode, CgroupSkbAttachType, Program, ProgramError};
use aya::{Btf, Ebpf, EbpfLoader};
use aya_log::EbpfLogger;
use serde::{Deserialize, Serialize};

use super::cgroup::CgroupRoot;
use super::link::Link;
use super::maps::{PINNED, Plain};
use super::pins::Pins;
use super::{image, offsets};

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
pub struct Hook(&'static str);

impl Hook {
    const KILL: Self = Self("exec_kill");
    const LSM: Self = Self("exec_lsm");
    pub const ALL: [Self; 9] = [
        Self("sock_create"),
        Self("connect4"),
        Self("connect6"),
        Self("sendmsg4"),
        Self("sendmsg6"),
        Self("egress"),
        Self("ingress"),
        Self::KILL,
        Self::LSM,
    ];

    pub fn name(self) -> &'static str {
        self.0
    }

    fn is_on_cgroup(self) -> bool {
        self != Self::KILL && self != Self::LSM
    }
}

/// The object file, with its maps made and its programs not yet verified.
pub struct Programs(Ebpf);

impl Programs {
    pub(super) fn load(pins: &Pins) -> Result<Self> {
        let offsets = Plain(offsets::of_running_kernel()?);
        image::ensure_switch(&pins.map_path("TABLES")).context("cannot create a BPF map")?;
        let mut loader = EbpfLoader::new();
        loader.override_global("OFFSETS", &offsets, true);
        for name in PINNED {
            loader.map_pin_path(name, pins.map_path(name));
        }
        Ok(Self(loader.load(OBJECT).context("cannot create the kernel's maps")?))
    }

    fn verify(&mut self, hook: Hook) -> Result<&mut Program> {
        let program = self.0.program_mut(hook.0).context("it is not in the object file")?;
        let verified = match program {
            Program::CgroupSock(program) => program.load(),
            Program::CgroupSockAddr(program) => program.load(),
            Program::CgroupSkb(program) => program.load(),
            Program::RawTracePoint(program) => program.load(),
            Program::Lsm(program) => program.load("bprm_check_security", &Btf::from_sys_fs()?),
            _ => bail!("it is of an unexpected kind"),
        };
        verified.map_err(shorten)?;
        Ok(program)
    }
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
    let program = programs.verify(hook)?;
    if let Some(link) = pins.link(hook.0).filter(|link| link.cgroup_id() == Some(root.id())) {
        link.replace_program(program.fd()?.as_fd())?;
        return Ok(link);
    }
    // An exec hook cannot be swapped, so the new one is attached before the old one goes.
    let (next, pin) = (pins.link_path("next"), pins.link_path(hook.0));
    let _ = fs::remove_file(&next);
    new_link(program, hook, root)?.pin(&next)?;
    fs::rename(&next, &pin)?;
    Ok(Link::open(&pin)?)
}

/// The attached programs. Holding their links keeps them in force even if the pins are deleted.
pub struct Hooks {
    links: Vec<(Hook, Link)>,
    log: Mutex<EbpfLogger<&'static dyn log::Log>>,
    pub lsm_refusal: Option<String>,
}

impl Hooks {
    /// Attaches all but the LSM hook.
    pub fn attach(programs: &mut Programs, root: &CgroupRoot, pins: &Pins) -> Result<Self> {
        let log = Mutex::new(EbpfLogger::init(&mut programs.0)?);
        let mut hooks = Self { links: Vec::new(), log, lsm_refusal: None };
        for hook in Hook::ALL.into_iter().filter(|&hook| hook != Hook::LSM) {
            let link = attach(programs, hook, root, pins);
            hooks.links.push((hook, link.with_context(|| format!("cannot attach {}", hook.0))?));
        }
        Ok(hooks)
    }

    pub fn add_lsm(
        &mut self,
        programs: &mut Programs,
        root: &CgroupRoot,
        pins: &Pins,
    ) -> Result<()> {
        self.links.push((Hook::LSM, attach(programs, Hook::LSM, root, pins)?));
        Ok(())
    }

    /// Removes our LSM hook, or that of an earlier agent.
    pub fn drop_lsm(&mut self, pins: &Pins, refusal: Option<anyhow::Error>) {
        self.links.retain(|(hook, _)| *hook != Hook::LSM);
        self.lsm_refusal = refusal.map(|error| format!("{error:#}"));
        let _ = fs::remove_file(pins.link_path(Hook::LSM.0));
    }

    pub fn exec_backend(&self) -> Backend {
        let has_lsm = self.links.iter().any(|(hook, _)| *hook == Hook::LSM);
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
