//! The directory entries that a path leads through, to tell who could make it lead elsewhere.

use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};

/// As the kernel's.
const MAX_LINKS: usize = 40;
const WRITABLE_BY_GROUP: u32 = 0o020;
const WRITABLE_BY_OTHERS: u32 = 0o002;
const STICKY: u32 = 0o1000;

pub struct User {
    pub uid: u32,
    pub groups: Vec<u32>,
}

pub struct Route {
    /// With no symlink in it. It need not exist.
    pub real: PathBuf,
    pub steps: Vec<Step>,
}

pub struct Step {
    pub path: PathBuf,
    /// `None` if it does not exist.
    pub entry: Option<Metadata>,
}

impl Route {
    /// `None` for a loop of symlinks.
    pub fn of(path: &Path) -> Option<Self> {
        let mut route = Self { real: "/".into(), steps: Vec::new() };
        route.follow(&std::path::absolute(path).ok()?, &mut 0).map(|()| route)
    }

    fn follow(&mut self, path: &Path, links: &mut usize) -> Option<()> {
        for component in path.components() {
            match component {
                Component::RootDir => self.real = "/".into(),
                Component::ParentDir => drop(self.real.pop()),
                Component::Normal(name) => {
                    let path = self.real.join(name);
                    self.steps
                        .push(Step { entry: fs::symlink_metadata(&path).ok(), path: path.clone() });
                    let Ok(target) = fs::read_link(&path) else {
                        self.real = path;
                        continue;
                    };
                    *links += 1;
                    (*links <= MAX_LINKS).then(|| self.follow(&target, links))??;
                }
                Component::CurDir | Component::Prefix(_) => {}
            }
        }
        Some(())
    }

    pub fn links(&self) -> impl Iterator<Item = &Step> {
        self.steps.iter().filter(|step| step.entry.as_ref().is_some_and(Metadata::is_symlink))
    }

    /// Whether a user could make the path lead elsewhere. Its last entry comes and goes with its
    /// server, so the sticky bit does not protect that one.
    pub fn is_changeable_by(&self, user: &User) -> bool {
        let Some((last, rest)) = self.steps.split_last() else { return false };
        rest.iter().any(|step| step.is_replaceable_by(user))
            || Step { path: last.path.clone(), entry: None }.is_replaceable_by(user)
    }
}

impl Step {
    /// It errs toward yes: an access control list is taken to name the user.
    pub fn is_replaceable_by(&self, user: &User) -> bool {
        let Some(parent) = self.path.parent() else { return false };
        let has_list =
            || rustix::fs::getxattr(parent, "system.posix_acl_access", &mut [0_u8; 0]).is_ok();
        fs::metadata(parent).ok().is_none_or(|directory| {
            let by_group = directory.mode() & WRITABLE_BY_GROUP != 0
                && (user.groups.contains(&directory.gid()) || has_list());
            let is_protected = directory.mode() & STICKY != 0
                && self.entry.as_ref().is_some_and(|it| it.uid() != user.uid);
            directory.uid() == user.uid
                || (by_group || directory.mode() & WRITABLE_BY_OTHERS != 0) && !is_protected
        })
    }
}
