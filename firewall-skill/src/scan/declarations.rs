//! What a manifest asks for that needs a second look, and the scripts that it leaves out.

use super::files::is_cache;
use crate::finding::FindingKind::{DataScope, FsWriteUnsafe, UndeclaredScript};
use crate::finding::Severity::{Error, Info};
use crate::finding::{Findings, Spot};
use crate::manifest::Source;
use crate::package::Package;

const SENSITIVE_DATA: [&str; 3] = ["pii", "financial", "customer"];
const SCRIPTS: &str = "scripts/";

pub fn scan(package: &Package, source: Source, findings: &mut Findings) {
    let manifest = &package.manifest;
    for path in manifest.write_scopes().filter(|it| !it.is_in_tmp()).map(|it| &it.path) {
        findings.add(
            (FsWriteUnsafe, Error),
            package.spot_of(path),
            path,
            "the write scope is outside /tmp",
        );
    }
    for scope in manifest.scopes.data.iter().filter(|it| SENSITIVE_DATA.contains(&it.as_str())) {
        findings.add(
            (DataScope, Info),
            package.spot_of(scope),
            scope,
            "it asks for sensitive data",
        );
    }
    if manifest.scripts.is_none() && source != Source::Registry {
        return;
    }
    for path in package.files.iter().map(|it| &it.path).chain(&package.links) {
        let is_script =
            path.get(..SCRIPTS.len()).is_some_and(|it| it.eq_ignore_ascii_case(SCRIPTS));
        let is_declared = manifest.scripts.as_ref().is_some_and(|it| it.contains_key(path));
        if is_script && !is_declared && !is_cache(package, path) {
            findings.add(
                (UndeclaredScript, Error),
                Spot::whole(path),
                path,
                "skill.json does not declare its permissions",
            );
        }
    }
}
