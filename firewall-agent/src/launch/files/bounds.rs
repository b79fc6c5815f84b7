//! Narrows where an untrusted skill may write: to what it declared, and never its own folder.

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
}

impl Files {
    /// So far, what a trusted skill could write is only noted, and readable.
    pub(super) fn allow_within(
        &mut self,
        bounds: &Bounds<'_>,
        folder: Option<&Path>,
        identity: &Identity,
    ) -> Result<()> {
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
        places.retain(|place| !folder.is_some_and(|folder| place.starts_with(folder)));
        places.sort();
        places.dedup_by(|inner, outer| inner.starts_with(outer));
        for place in &places {
            match folder.filter(|folder| folder.starts_with(place)) {
                Some(folder) if !has_root_powers() => self.allow_around(place, folder),
                folder => {
                    self.read_only = folder.map(Path::to_owned).or(self.read_only.take());
                    if place.symlink_metadata().is_err() {
                        // The run could not make it, as it may not write above it.
                        let _ = identity.act_as(|| create(place))?;
                    }
                    if let Err(error) = self.allow_writing(place) {
                        output::note(&format!("warning: {error:#}"));
                    }
                }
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

    /// Landlock has no exceptions, and only root can mount. So open all that is beside the way there.
    fn allow_around(&mut self, tree: &Path, folder: &Path) {
        for step in folder.ancestors().take_while(|it| *it != tree) {
            let entries =
                step.parent().and_then(|it| fs::read_dir(it).ok()).into_iter().flatten().flatten();
            for beside in entries.map(|it| it.path()).filter(|it| it != step) {
                // One may be a link, or be gone.
                let _ = self.allow_writing(&beside);
            }
        }
        output::note(&format!(
            "the skill's folder must stay read-only, so the run cannot add files directly to {}; move the skill out of it",
            tree.display()
        ));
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
