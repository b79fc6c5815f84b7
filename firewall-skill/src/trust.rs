//! What follows from a report: a tier, whether a person is needed, and what the skill is held to.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use firewall_policy::{Mode, Narrowing, Profile};
use serde::{Deserialize, Serialize};

use crate::finding::Severity;
use crate::manifest::{Manifest, ScriptPermissions, Source, Tier, within_folder};
use crate::scan::Report;
use crate::score::ScanVerdict;
use crate::tools;

const TIER_FOLDERS: [(&str, Tier); 3] =
    [("builtin", Tier::Builtin), ("local", Tier::Approved), ("untrusted", Tier::Untrusted)];

/// `path` and `skills_dir` have no symlink in them.
pub fn tier(
    given: Option<Tier>,
    path: &Path,
    skills_dir: Option<&Path>,
    manifest: &Manifest,
) -> Tier {
    let by_folder = |root: &Path| {
        TIER_FOLDERS.iter().find(|it| path.starts_with(root.join(it.0))).map(|it| it.1)
    };
    let granted = given.or_else(|| by_folder(skills_dir?)).unwrap_or(Tier::Untrusted);
    granted.min(manifest.trust.unwrap_or(granted))
}

/// The mode of a new skill for which the operator gives none.
pub fn first_mode(report: &Report) -> Mode {
    let least = if report.source == Source::AutoDetected { Mode::Quarantine } else { Mode::Allow };
    report.assessment.mode.max(least)
}

pub fn needs_confirmation(profile: Profile, report: &Report) -> bool {
    profile == Profile::Paranoid || report.assessment.scan_verdict != ScanVerdict::Clean
}

/// The mode that an edit calls for, and why. `None` if the skill may go on as it was.
pub fn after_edit(profile: Profile, old: &Report, new: &Report) -> Option<(Mode, String)> {
    let (verdict, added) = (new.assessment.scan_verdict, additions(old, new));
    let is_known = |kind, target: &String| {
        old.findings.iter().any(|it| it.kind == kind && it.target == *target)
    };
    let has_news = new
        .findings
        .iter()
        .any(|it| it.severity > Severity::Info && !is_known(it.kind, &it.target));
    let is_edited = old.content_hash != new.content_hash;
    let mode = new.assessment.mode.max(Mode::Quarantine);
    Some(
        if has_news || is_edited && verdict != ScanVerdict::Clean && profile != Profile::PowerUser {
            (mode, format!("its scan is {verdict}"))
        } else if !added.is_empty() {
            (mode, format!("an edit adds {}", added.join(", ")))
        } else if new.assessment.mode > old.assessment.mode {
            (mode, format!("its risk is now {}", new.assessment.risk_band))
        } else if is_edited && profile == Profile::Paranoid {
            (mode, "it was edited, and the profile is paranoid".to_owned())
        } else {
            return None;
        },
    )
}

/// The tools, domains and permissions that `new` has and `old` had not.
fn additions(old: &Report, new: &Report) -> Vec<String> {
    let (before, after) = (&old.manifest, &new.manifest);
    let known = || before.tools.iter().map(String::as_str).chain(before.allowed());
    let tools = after.tools.iter().map(String::as_str).chain(after.allowed());
    let tools = tools.filter(|tool| !known().any(|it| tools::covers(it, tool)));
    let domains = after
        .scopes
        .network
        .iter()
        .filter(|domain| !before.scopes.network.iter().any(|it| it.covers(domain)));
    let mut added: BTreeSet<_> = tools
        .map(|it| format!("the tool {it}"))
        .chain(domains.map(|it| format!("the domain {it}")))
        .collect();
    added.extend(permissions(new).difference(&permissions(old)).cloned());
    // Dropping a limit is adding what it kept out.
    let (had, has) = (tools::programs(before.allowed()), tools::programs(after.allowed()));
    if let Some((had, has)) = had.as_ref().zip(has.as_ref()) {
        let programs =
            has.iter().filter(|program| !had.iter().any(|it| tools::matches(it, program)));
        let interpreters = new
            .contents
            .scripts
            .values()
            .filter(|name| !old.contents.scripts.values().any(|it| it == *name));
        added.extend(programs.chain(interpreters).map(|it| format!("the program {it}")));
    }
    added.extend((had.is_some() && has.is_none()).then(|| "any program".to_owned()));
    added.extend(
        (before.allowed_tools.is_some() && after.allowed_tools.is_none())
            .then(|| "any tool".to_owned()),
    );
    let was_limited = |path| before.scripts.as_ref().is_some_and(|it| it.contains_key(path));
    let is_limited = |path| after.scripts.as_ref().is_some_and(|it| it.contains_key(path));
    let is_new = |path| had.is_some() && !old.contents.scripts.contains_key(path);
    let freed = new
        .contents
        .scripts
        .keys()
        .filter(|&path| was_limited(path) && !is_limited(path) || is_new(path));
    added.extend(freed.map(|path| format!("the undeclared script {path}")));
    added.into_iter().collect()
}

fn permissions(report: &Report) -> BTreeSet<String> {
    let (manifest, scopes) = (&report.manifest, &report.manifest.scopes);
    let flags = [
        (scopes.shell, "a shell"),
        (scopes.eval, "eval"),
        (scopes.secrets, "secrets"),
        (manifest.has_open_scripts(), "any destination"),
        (writes(manifest) == Writes::Workplace, "writing in the working directory"),
    ];
    let mut all: BTreeSet<_> = flags.iter().filter(|it| it.0).map(|it| it.1.to_owned()).collect();
    all.extend(scopes.filesystem.iter().map(|it| format!("{} access to {}", it.mode, it.path)));
    all.extend(scopes.data.iter().map(|it| format!("{it} data")));
    all.extend(manifest.requires.iter().map(|it| format!("the requirement {it}")));
    for (path, permissions) in manifest.script_permissions() {
        all.extend(permissions.network.then(|| format!("the network for {path}")));
        let place =
            if manifest.write_scopes().next().is_none() { " in the working directory" } else { "" };
        all.extend(permissions.filesystem_write.then(|| format!("writing{place} for {path}")));
    }
    all
}

/// What the kernel holds an untrusted skill to.
pub fn narrowing(report: &Report, folder: Option<&Path>) -> Narrowing {
    let (manifest, folder) = (&report.manifest, folder.and_then(Path::to_str));
    let absolute = |program: String| match program.contains('/') && !program.starts_with('/') {
        true => Some(format!("{}/{}", folder?, within_folder(&program)?)),
        false => Some(program),
    };
    let programs = tools::programs(manifest.allowed());
    let scripts = report.contents.scripts.iter().filter(|_| programs.is_some());
    Narrowing {
        domains: manifest.scopes.network.clone(),
        has_open_scripts: manifest.has_open_scripts(),
        scripts: scripts
            .filter_map(|(path, interpreter)| {
                Some((format!("{}/{path}", folder?), interpreter.clone()))
            })
            .collect(),
        programs: programs.map(|all| all.into_iter().filter_map(absolute).collect()),
    }
}

/// Where an untrusted skill may write, besides its scratch directory, if its policy lets it too.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Writes {
    /// Wherever any run of it could.
    Workplace,
    /// Absolute paths, or below `~`.
    Only(Vec<String>),
}

pub(crate) fn writes(manifest: &Manifest) -> Writes {
    if manifest.scopes.filesystem.is_empty()
        && (manifest.scopes.shell || manifest.allowed().any(tools::can_write))
    {
        return Writes::Workplace;
    }
    Writes::Only(
        manifest
            .write_scopes()
            .map(|it| it.absolute().unwrap_or_else(|| it.path.clone()))
            .collect(),
    )
}

/// The part of narrowing that depends on the command, and so is settled at each launch.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Leash {
    has_domains: bool,
    writes: Writes,
    scripts: BTreeMap<PathBuf, ScriptPermissions>,
}

impl Leash {
    pub fn new(manifest: &Manifest, folder: Option<&Path>) -> Self {
        Self {
            has_domains: !manifest.scopes.network.is_empty(),
            writes: writes(manifest),
            scripts: manifest
                .script_permissions()
                .filter_map(|(path, it)| Some((folder?.join(path), *it)))
                .collect(),
        }
    }

    /// Whether a launch has the network, and where it may write. Only the script that is `launched`
    /// can add to what the skill has, but any that the command `mentions` takes away.
    pub fn settle(&self, launched: Option<&Path>, mentions: &[PathBuf]) -> (bool, Writes) {
        let own = launched.and_then(|path| self.scripts.get(path));
        let all = || mentions.iter().filter_map(|path| self.scripts.get(path)).chain(own);
        let is_online = (self.has_domains || own.is_some()) && all().all(|it| it.network);
        let writes = match &self.writes {
            _ if !all().all(|it| it.filesystem_write) => Writes::Only(Vec::new()),
            Writes::Only(paths) if paths.is_empty() && own.is_some() => Writes::Workplace,
            declared => declared.clone(),
        };
        (is_online, writes)
    }
}
