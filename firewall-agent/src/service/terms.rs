//! How a launch is confined: what the agent tells its wrapper, and the Unix sockets that it grants.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use firewall_common::state::SOCKET_NAME_BYTES;
use firewall_policy::{Confinement, SkillName};
use firewall_skill::trust::Leash;
use serde::{Deserialize, Serialize};

use super::registry::Skill;
use super::{Caller, Service, State};
use crate::kernel::{Maps, SocketGuard};
use crate::records::path_text;
use crate::route::Route;

/// The C library tries these for hosts and users, and does without. Each could ask DNS for a run.
const PLUMBING: [&str; 7] = [
    "/run/nscd/socket",
    "/run/avahi-daemon/socket",
    "/run/systemd/resolve/io.systemd.Resolve",
    "/run/systemd/userdb/io.systemd.DynamicUser",
    "/run/systemd/userdb/io.systemd.Home",
    "/run/systemd/userdb/io.systemd.Machine",
    "/run/systemd/userdb/io.systemd.Multiplexer",
];

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Terms {
    pub confinement: Confinement,
    pub guard: SocketGuard,
    /// The agent's socket, for nested runs.
    pub control: String,
    /// Each spelling of that socket and of the listed ones.
    pub sockets: Vec<String>,
    pub is_nested: bool,
    /// That of an installed skill.
    pub folder: Option<PathBuf>,
    /// Set if the skill is untrusted.
    pub leash: Option<Leash>,
    /// For an untrusted skill, where the installed ones are. None is inside another.
    pub skills: Vec<PathBuf>,
}

/// What only the wrapper knows.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Confirmation {
    /// The indexes of the [`Terms::sockets`] that the run cannot make lead elsewhere.
    pub fixed: Vec<usize>,
    /// Whether Landlock keeps the run from the abstract sockets of others.
    pub is_scoped: bool,
    /// Whether the command has the network that its untrusted skill declares.
    pub is_online: bool,
}

/// The names that a server may have bound, and a client may give, for a socket.
fn spellings(name: &str) -> Vec<String> {
    // A link that is not root's may be one that a run has planted.
    let is_sound = |route: &Route| {
        route.links().all(|link| link.entry.as_ref().is_some_and(|it| it.uid() == 0))
    };
    let route = name.starts_with('/').then(|| Route::of(Path::new(name))).flatten();
    let real = route.filter(is_sound).map(|route| path_text(route.real));
    let twin =
        real.as_ref().filter(|real| real.starts_with("/run/")).map(|real| format!("/var{real}"));
    let mut all: Vec<_> = [Some(name.to_owned()), real, twin].into_iter().flatten().collect();
    all.retain(|name| name.len() <= SOCKET_NAME_BYTES);
    all.dedup();
    all
}

/// Keeps the refusal of these from being an event.
pub fn hush_plumbing(maps: &Maps) -> Result<()> {
    PLUMBING.into_iter().flat_map(spellings).try_for_each(|name| maps.grant_socket(0, &name))
}

impl State {
    fn places_of_skills(&self) -> Vec<PathBuf> {
        let directory =
            self.policy.config.skills_dir.as_ref().and_then(|it| Path::new(it).canonicalize().ok());
        let installed = self
            .registry
            .records()
            .filter_map(|(_, record)| record.origin.file().map(Path::to_owned));
        let mut places: Vec<_> =
            installed.chain(directory.filter(|it| it.to_str().is_some())).collect();
        places.sort();
        places.dedup_by(|inner, outer| inner.starts_with(outer));
        places
    }
}

impl Service {
    pub(super) fn terms(&self, state: &State, skill: &SkillName, caller: Caller) -> Result<Terms> {
        let confinement = state
            .policy
            .config
            .skills
            .get(skill)
            .map(|it| it.confinement.clone())
            .unwrap_or_default();
        let (guard, control) = (self.kernel.socket_guard(), self.setup.control.clone());
        ensure!(
            guard != SocketGuard::Closed || confinement.unix_sockets.is_empty(),
            "the skill lists `unix_sockets`, and this kernel cannot open one without opening all; \
             it needs BPF LSM, or Linux 6.7"
        );
        let sockets = confinement
            .unix_sockets
            .iter()
            .chain([&control])
            .flat_map(|name| spellings(name))
            .collect();
        let known = state.registry.skills.get(skill);
        let record = known.and_then(|it| it.record.as_ref());
        let folder = record.and_then(|it| it.origin.folder());
        let leash = record
            .filter(|_| known.is_some_and(Skill::is_narrowed))
            .map(|it| Leash::new(&it.report.manifest, folder));
        let (is_nested, folder) = (caller.within.is_some(), folder.map(Path::to_owned));
        let skills = leash.as_ref().map(|_| state.places_of_skills()).unwrap_or_default();
        Ok(Terms { confinement, guard, control, sockets, is_nested, folder, leash, skills })
    }

    /// Grants a launch its sockets, and tells whether it is scoped. A nested one gets no more than
    /// its parent has, whatever its wrapper says.
    pub(super) fn confirm(
        &self,
        id: u64,
        parent: Option<u64>,
        terms: &Terms,
        said: &Confirmation,
    ) -> Result<bool> {
        let maps = &self.kernel.maps;
        for (index, name) in terms.sockets.iter().enumerate() {
            let is_safe = terms.guard == SocketGuard::Lsm || said.fixed.contains(&index);
            if is_safe && parent.is_none_or(|parent| maps.has_socket(parent, name)) {
                maps.grant_socket(id, name)?;
            }
        }
        Ok(said.is_scoped
            && parent.is_none_or(|parent| maps.launch(parent).is_some_and(|it| it.is_scoped != 0)))
    }
}
