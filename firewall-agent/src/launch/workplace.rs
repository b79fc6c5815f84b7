//! Whether a working directory is fit to be a run's own. One where the caller merely happened to
//! stand can hold keys, start-up files or the host's configuration.

use std::fs;
use std::path::{Path, PathBuf};

use super::privileges::Identity;

/// Neither these nor anything below them.
const SYSTEM_TREES: [&str; 5] = ["/boot", "/dev", "/etc", "/proc", "/sys"];
/// Not these, but a directory below them may be a project's.
const SYSTEM_DIRECTORIES: [&str; 13] = [
    "/home",
    "/opt",
    "/root",
    "/run",
    "/usr/bin",
    "/usr/lib",
    "/usr/local/bin",
    "/usr/local/lib",
    "/usr/local/sbin",
    "/usr/sbin",
    "/usr/share",
    "/var/lib",
    "/var/spool",
];
/// Below it, an account is a service's, and its home can be any directory.
const FIRST_USER: u32 = 1000;

pub fn is_fit(directory: &Path, identity: &Identity) -> bool {
    // Such as ~/.aws. Deeper down there are skills and projects too.
    let is_hidden_in = |home: &Path| {
        directory.strip_prefix(home).is_ok_and(|below| {
            let mut names = below.iter().map(|name| name.as_encoded_bytes());
            names.next().is_some_and(|first| {
                first.starts_with(b".") && (names.next().is_none() || first == b".ssh")
            })
        })
    };
    let below_home =
        directory.ancestors().find(|it| it.parent() == Some("/home".as_ref())).map(Path::to_owned);
    let is_unfit = SYSTEM_TREES
        .iter()
        .any(|tree| directory.starts_with(tree) && !directory.starts_with("/dev/shm"))
        || SYSTEM_DIRECTORIES.iter().any(|it| Path::new(it).starts_with(directory))
        || homes(identity)
            .chain(below_home)
            .any(|home| home.starts_with(directory) || is_hidden_in(&home));
    // Every run has /tmp.
    !is_unfit || directory.starts_with("/tmp")
}

fn homes(identity: &Identity) -> impl Iterator<Item = PathBuf> {
    let passwd = fs::read_to_string("/etc/passwd").unwrap_or_default();
    let home = |line: &str| {
        let fields: Vec<&str> = line.split(':').collect();
        let is_person = fields.get(2)?.parse().is_ok_and(|uid: u32| uid == 0 || uid >= FIRST_USER);
        fields.get(5).filter(|_| is_person).map(PathBuf::from)
    };
    let listed: Vec<_> = passwd.lines().filter_map(home).collect();
    let all = listed
        .into_iter()
        .chain(identity.home())
        .chain(std::env::var_os("HOME").map(PathBuf::from));
    all.filter_map(|home| home.canonicalize().ok()).filter(|home| home.parent().is_some())
}
