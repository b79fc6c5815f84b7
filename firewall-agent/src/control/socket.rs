//! The socket's file. Its mode is what lets root and the launch group in, and nobody else.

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
    path: PathBuf,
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

    /// The umask must keep others from writing, until the mode is set.
    pub fn bind(path: &Path, group: Option<u32>) -> Result<Self> {
        let bind = || {
            let socket = Self { listener: UnixListener::bind(path)?, path: path.to_owned() };
            std::os::unix::fs::chown(path, None, group)?;
            let mode = if group.is_some() { 0o660 } else { 0o600 };
            fs::set_permissions(path, fs::Permissions::from_mode(mode)).map(|()| socket)
        };
        bind().with_context(|| format!("cannot listen on {}", path.display()))
    }
}

impl Drop for ControlSocket {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}
