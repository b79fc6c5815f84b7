//! Narrows where an untrusted skill may write: to what it declared, and never an installed skill.

use std::fs;
use std::os::fd::AsFd;
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result};
use firewall_skill::trust::Writes;
use landlock::{Access, AccessFs};

use super::{Files, open_exactly, with_home};
use crate::launch::privileges::{Identity, has_root_powers};
use crate::output;

pub struct Bounds<'a> {
    pub writes: Writes,
    pub scratch: &'a Path,
    /// They stay read-only. None is inside another.
    pub skills: &'a [PathBuf],
}

impl Files {
    /// So far, what a trusted skill could write is only noted, and readable.
    pub(super) fn allow_within(&mut self, bounds: &Bounds<'_>, identity: &Identity) -> Result<()> {
        let trees = &std::mem::take(&mut self.writable);
        let mut places = match &bounds.writes {
            Writes::Workplace => trees.clone(),
            Writes::Only(declared) => {
                let declared = declared
                    .iter()
                    .filter_map(|it| std::path::absolute(with_home(it, identity).ok()?).ok());
                declared
                    .flat_map(|scope| trees.iter().filter_map(move |tree| overlap(tree, &scope)))
                    .collect()
            }
        };
        places.retain(|place| !bounds.skills.iter().any(|skill| place.starts_with(skill)));
        places.sort();
        places.dedup_by(|inner, outer| inner.starts_with(outer));
        for place in &places {
            let inside: Vec<_> =
                bounds.skills.iter().filter(|it| it.starts_with(place) && it.exists()).collect();
            if let Some(skill) = inside.first().filter(|_| !has_root_powers()) {
                self.allow_around(place, &inside);
                let (skill, place) = (skill.display(), place.display());
                output::note(&format!(
                    "{skill} must stay read-only, so the run cannot add files directly to {place}"
                ));
                continue;
            }
            for skill in inside {
                // A mount point cannot be renamed, to put another in its place.
                let above = skill.ancestors().skip(1).take_while(|it| it != place);
                self.mounts
                    .extend(above.map(|it| (it.to_owned(), false)).chain([(skill.clone(), true)]));
            }
            if place.symlink_metadata().is_err() {
                // The run could not make it, as it may not write above it.
                let _ = identity.act_as(|| create(place))?;
            }
            if let Err(error) = self.allow_writing(place) {
                output::note(&format!("warning: {error:#}"));
            }
        }
        self.allow_writing(bounds.scratch)
    }

    fn allow_writing(&mut self, path: &Path) -> Result<()> {
        let file = open_exactly(path)
            .with_context(|| format!("cannot open {} to the run", path.display()))?;
        self.writable.push(path.to_owned());
        self.allow(file.as_fd(), AccessFs::from_all(self.abi))
    }

    /// Landlock has no exceptions, and only root can mount. So open all that is beside the ways there.
    fn allow_around(&mut self, directory: &Path, skills: &[&PathBuf]) {
        for path in fs::read_dir(directory).into_iter().flatten().flatten().map(|it| it.path()) {
            if !skills.iter().any(|skill| skill.starts_with(&path)) {
                // One may be a link, or be gone.
                let _ = self.allow_writing(&path);
            } else if !skills.contains(&&path) {
                self.allow_around(&path, skills);
            }
        }
    }
}

fn overlap(tree: &Path, scope: &Path) -> Option<PathBuf> {
    let has_detour = scope.components().any(|it| it == Component::ParentDir);
    let nested =
        [(tree, scope), (scope, tree)].into_iter().find(|(inner, outer)| inner.starts_with(outer));
    nested.filter(|_| !has_detour).map(|(inner, _)| inner.to_owned())
}

/// Only in a directory that no link leads to. A name with an extension is taken for a file's.
fn create(path: &Path) -> std::io::Result<()> {
    path.ancestors().find(|it| it.symlink_metadata().is_ok()).map(open_exactly).transpose()?;
    match (path.extension(), path.parent()) {
        (Some(_), Some(parent)) => {
            fs::create_dir_all(parent).and_then(|()| fs::File::create_new(path)).map(drop)
        }
        _ => fs::create_dir_all(path),
    }
}
