//! The variables of a run: the caller's, without the credentials that its skill does not list.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::Path;

use firewall_policy::{RunId, is_credential};

use super::files::Files;
use super::privileges::Identity;
use crate::output;
use crate::service::Terms;

pub const RUN_ID: &str = "SKILLWALL_RUN_ID";

/// Holds, as a JSON object, variables that are for the command and not for its wrapper.
pub const COMMAND_ENVIRONMENT: &str = "SKILLWALL_COMMAND_ENVIRONMENT";

/// `None` removes a variable.
pub type Changes = Vec<(OsString, Option<OsString>)>;

/// Names on stderr what it removes.
pub fn changes(
    run: &RunId,
    terms: &Terms,
    identity: &Identity,
    files: &Files,
    scratch: Option<&Path>,
    given: &BTreeMap<String, String>,
) -> Changes {
    let is_withheld = |(name, value): &(OsString, OsString)| {
        let name = name.to_string_lossy();
        name != COMMAND_ENVIRONMENT
            && is_credential(&name, &value.to_string_lossy())
            && !terms.confinement.env.iter().any(|listed| *listed == name)
    };
    let mut removed: Vec<OsString> =
        std::env::vars_os().filter(is_withheld).map(|(name, _)| name).collect();
    removed.sort();
    removed.dedup();
    if !removed.is_empty() {
        let names = removed.join(", ".as_ref());
        output::note(&format!(
            "removed from the environment: {}; to pass one on, use --env or the skill's `env`",
            names.to_string_lossy()
        ));
    }
    // Programs then fall back to /tmp.
    let is_closed =
        |path: OsString| !Path::new(&path).canonicalize().is_ok_and(|it| files.is_writable(&it));
    removed.extend(std::env::var_os("TMPDIR").is_some_and(is_closed).then(|| "TMPDIR".into()));

    removed.push(COMMAND_ENVIRONMENT.into());

    let own = [(RUN_ID, run.as_str().as_ref()), ("SKILLWALL_SOCKET", terms.control.as_ref())];
    let set = (identity.environment().into_iter())
        .chain(given.iter().map(|(name, value)| (name.as_str(), value.as_ref())))
        .chain(own)
        .chain(
            scratch
                .into_iter()
                .flat_map(|it| ["TMPDIR", "SKILLWALL_SCRATCH"].map(|name| (name, it.as_ref()))),
        )
        // Python's caches would count as an edit of the skill.
        .chain(terms.folder.iter().flat_map(|it| {
            [("SKILLWALL_SKILL_DIR", it.as_ref()), ("PYTHONDONTWRITEBYTECODE", "1".as_ref())]
        }))
        .map(|(name, value)| (name.into(), Some(value.into())));
    removed.into_iter().map(|name| (name, None)).chain(set).collect()
}
