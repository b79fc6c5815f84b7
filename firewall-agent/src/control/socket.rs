//! The socket's file. Anyone may connect, as a run has any uid; `callers` says who is heard.

use std::fs;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use nix::unistd::Group;
use tokio::net::UnixListener;

pub const DEFAULT_GROUP: &str = "skillwall";

/// Removes its file when it is dropped.
pub struct ControlSocket {
    pub(super) listener: UnixListener,
    pub(super) group: Option<u32>,
    /// `None` for an abstract name.
    path: Option<PathBuf>,
}

impl ControlSocket {
    /// Clears the way for [`Self::bind`], so that a mistake shows before anything is attached.
    /// Returns the id of the launch group.
    pub fn prepare(path: &Path, group: Option<&str>) -> Result<Option<u32>> {
        let shown = path.display();
        let name = group.unwrap_or(DEFAULT_GROUP);
        // A container may have no group database at all.
        let known = Group::from_name(name).ok().flatten();
        let id = known.map(|group| group.gid.as_raw()).or_else(|| name.parse().ok());
        match (id, group) {
            (None, Some(_)) => bail!("there is no launch group {name:?}; create it with groupadd"),
            (None, None) => tracing::info!("there is no group {name}, so only root can launch"),
            _ => {}
        }
        std::os::unix::net::SocketAddr::from_pathname(path)
            .with_context(|| format!("{shown} cannot be the path of a socket"))?;
        if let Some(parent) = path.parent() {
            fs::create_dir_all(parent)
                .with_context(|| format!("cannot create {}", parent.display()))?;
        }
        if let Ok(existing) = fs::symlink_metadata(path) {
            ensure!(existing.file_type().is_socket(), "{shown} exists, and is not a socket");
            ensure!(UnixStream::connect(path).is_err(), "a running agent listens on {shown}");
            fs::remove_file(path).with_context(|| format!("cannot remove the stale {shown}"))?;
        }
        Ok(id)
    }

    pub fn bind(path: &Path, group: Option<u32>) -> Result<Self> {
        let bind = || {
            let socket =
                Self { listener: UnixListener::bind(path)?, group, path: Some(path.to_owned()) };
            fs::set_permissions(path, fs::Permissions::from_mode(0o666)).map(|()| socket)
        };
        bind().with_context(|| format!("cannot listen on {}", path.display()))
    }

    /// For an embedded agent, which leaves no file behind.
    pub fn bind_abstract(name: &str) -> Result<Self> {
        Ok(Self { listener: UnixListener::bind(format!("\0{name}"))?, group: None, path: None })
    }
}

impl Drop for ControlSocket {
    fn drop(&mut self) {
        self.path.as_ref().map(fs::remove_file);
    }
}
