//! Whom the command runs as, and the loss of all that would let it become anyone else.

use std::ffi::{CString, OsStr};
use std::fmt;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use nix::unistd::{self, Gid, Uid, User};
use rustix::thread::{self, CapabilitiesSecureBits as SecureBits, CapabilitySet, CapabilitySets};

use crate::kernel::make_control_files_read_only;
use crate::{output, route};

/// The uid and gid of `nobody`, for a host that has no entry for it.
const NOBODY: u32 = 65534;

#[derive(Clone)]
pub enum Identity {
    /// A caller who is not root, or who is inside a run and so root in name only.
    Unchanged,
    Other {
        uid: Uid,
        gid: Gid,
        groups: Vec<Gid>,
        account: Option<Box<User>>,
    },
}

impl Identity {
    /// Root becomes `user`, else whoever called sudo, else `nobody`.
    pub fn choose(user: Option<&str>) -> Result<Self> {
        let (caller, is_root) = (unistd::geteuid(), has_root_powers());
        let by_sudo =
            std::env::var("SUDO_UID").ok().filter(|it| it.parse().is_ok_and(|uid: u32| uid != 0));
        let chosen = match (user, by_sudo) {
            (None, _) if !is_root => return Ok(Self::Unchanged),
            (Some(user), _) => Self::named(user)?.with_groups()?,
            (None, Some(uid)) => Self::named(&uid)?.with_groups()?,
            (None, None) => Self::named("nobody").or_else(|_| Self::named(&NOBODY.to_string()))?,
        };
        match chosen {
            Self::Other { uid, .. } if uid == caller && is_root => output::note(
                "warning: the command keeps uid 0; it has no capabilities, but can change what root owns",
            ),
            Self::Other { uid, .. } if uid == caller => return Ok(Self::Unchanged),
            _ if !is_root => bail!("only root may pass --user, and not inside a run"),
            _ => {}
        }
        Ok(chosen)
    }

    fn named(user: &str) -> Result<Self> {
        // To the kernel, the highest number means "leave it as it is".
        let number = user.parse().ok().filter(|&uid| uid != u32::MAX).map(Uid::from_raw);
        let account = match number {
            Some(uid) => User::from_uid(uid),
            None => User::from_name(user),
        };
        Ok(match (account.ok().flatten(), number) {
            (Some(account), _) => Self::Other {
                uid: account.uid,
                gid: account.gid,
                groups: vec![account.gid],
                account: Some(account.into()),
            },
            (None, Some(uid)) => {
                Self::Other { uid, gid: uid.as_raw().into(), groups: Vec::new(), account: None }
            }
            (None, None) => bail!("there is no user {user:?}"),
        })
    }

    /// It asks every source of groups, which takes long, and `nobody` should have none.
    fn with_groups(mut self) -> Result<Self> {
        if let Self::Other { groups, account: Some(account), .. } = &mut self {
            *groups = unistd::getgrouplist(&CString::new(account.name.as_str())?, account.gid)?;
        }
        Ok(self)
    }

    pub fn user(&self) -> route::User {
        let (uid, gid, groups) = match self {
            Self::Other { uid, gid, groups, .. } => (*uid, *gid, groups.clone()),
            Self::Unchanged => {
                (unistd::geteuid(), unistd::getegid(), unistd::getgroups().unwrap_or_default())
            }
        };
        route::User {
            uid: uid.as_raw(),
            groups: groups.into_iter().chain([gid]).map(Gid::as_raw).collect(),
        }
    }

    pub fn home(&self) -> Option<PathBuf> {
        match self {
            Self::Other { account, .. } => account.as_ref().map(|account| account.dir.clone()),
            Self::Unchanged => std::env::var_os("HOME").map(PathBuf::from),
        }
    }

    /// Does `work` with the command's ids, in this thread alone. The thread keeps the groups.
    pub fn act_as<T>(&self, work: impl FnOnce() -> T) -> Result<T> {
        let Self::Other { uid, gid, groups, .. } = self else { return Ok(work()) };
        let group = |gid: &Gid| thread::Gid::from_raw(gid.as_raw());
        let held = thread::capabilities(None)?;
        thread::set_thread_groups(&groups.iter().map(group).collect::<Vec<_>>())?;
        thread::set_thread_res_gid(None, group(gid), None)?;
        thread::set_thread_res_uid(None, thread::Uid::from_raw(uid.as_raw()), None)?;
        thread::set_capabilities(
            None,
            CapabilitySets { effective: CapabilitySet::empty(), ..held },
        )?;
        let result = work();
        thread::set_thread_res_uid(None, thread::Uid::ROOT, None)?;
        thread::set_capabilities(None, held)?;
        Ok(result)
    }

    /// The variables that say who the user is.
    pub fn environment(&self) -> Vec<(&str, &OsStr)> {
        let Self::Other { account: Some(account), .. } = self else { return Vec::new() };
        let name = account.name.as_ref();
        vec![("HOME", account.dir.as_ref()), ("USER", name), ("LOGNAME", name)]
    }

    /// The process must have one thread.
    pub fn assume(&self) -> Result<()> {
        if let Self::Other { uid, gid, groups, .. } = self {
            if uid.is_root() {
                make_control_files_read_only()?;
            }
            // Without these two, uid 0 would get its capabilities back at the next exec.
            thread::set_capabilities_secure_bits(SecureBits::NO_ROOT | SecureBits::NO_ROOT_LOCKED)
                .context("cannot set the securebits")?;
            empty_bounding_set()?;
            unistd::setgroups(groups)?;
            unistd::setresgid(*gid, *gid, *gid)?;
            unistd::setresuid(*uid, *uid, *uid)?;
        }
        // The ambient set empties with these.
        let none = CapabilitySet::empty();
        thread::set_capabilities(
            None,
            CapabilitySets { effective: none, permitted: none, inheritable: none },
        )?;
        Ok(thread::set_no_new_privs(true)?)
    }
}

pub fn has_root_powers() -> bool {
    unistd::geteuid().is_root()
        && thread::capabilities(None).is_ok_and(|it| !it.effective.is_empty())
}

fn empty_bounding_set() -> Result<()> {
    for bit in 0..u64::BITS {
        match thread::remove_capability_from_bounding_set(CapabilitySet::from_bits_retain(1 << bit))
        {
            // Past the last capability that this kernel has.
            Err(rustix::io::Errno::INVAL) => break,
            removed => removed.context("cannot empty the bounding set")?,
        }
    }
    Ok(())
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Other { account: Some(account), .. } => write!(f, "user {}", account.name),
            Self::Other { uid, .. } => write!(f, "uid {uid}"),
            Self::Unchanged => write!(f, "uid {}", unistd::geteuid()),
        }
    }
}
