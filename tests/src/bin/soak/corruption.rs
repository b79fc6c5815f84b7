//! Damages a file of the store while there is no agent, and restores it as an operator would.

use std::fs;
use std::path::PathBuf;

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rustix::process::Signal;

use crate::{Soak, operator};

/// `None` removes the file.
fn damage(mut bytes: Vec<u8>, random: &mut StdRng) -> Option<Vec<u8>> {
    let at = random.random_range(0..bytes.len());
    match random.random_range(0..6) {
        0 => return None,
        1 => bytes.clear(),
        2 => bytes.truncate(at),
        3 => bytes[at] ^= 1 << random.random_range(0..8),
        4 => bytes[at..].iter_mut().take(4096).for_each(|byte| *byte = 0),
        _ => bytes[at..].iter_mut().take(4096).for_each(|byte| *byte = random.random()),
    }
    Some(bytes)
}

pub fn corrupt(soak: &mut Soak) {
    soak.lab.stop_agent(if soak.random.random() { Signal::KILL } else { Signal::TERM });
    let directory = soak.lab.path("state");
    let files = || fs::read_dir(&directory).unwrap().map(|it| it.unwrap().path());
    let mut backup: Vec<(PathBuf, _)> =
        files().map(|it| (it.clone(), fs::read(it).unwrap())).collect();
    backup.retain(|(path, bytes)| !bytes.is_empty() && !path.to_string_lossy().ends_with("-shm"));
    backup.sort();

    let (path, bytes) = backup.choose(&mut soak.random).unwrap();
    let damaged = damage(bytes.clone(), &mut soak.random);
    damaged.as_ref().map_or_else(|| fs::remove_file(path), |it| fs::write(path, it)).unwrap();
    let logged = soak.lab.log().len();
    let has_started = operator::start(&mut soak.lab);
    soak.operator.check_modes();
    if has_started {
        let is_lost = damaged.as_ref().is_none_or(Vec::is_empty);
        assert!(!is_lost || !path.to_string_lossy().ends_with(".db"), "{path:?} was not missed");
        soak.operator.check_bans(&soak.lab);
        soak.lab.stop_agent(Signal::KILL);
    } else {
        let said = &soak.lab.log()[logged..];
        let is_named = ["settings.db", "history", "stored"].iter().any(|it| said.contains(it));
        assert!(is_named, "damage to {path:?} was reported as {said}");
        let is_kept = damaged.is_none_or(|it| fs::read(path).is_ok_and(|now| now == it));
        assert!(is_kept || path.to_string_lossy().ends_with("-wal"), "{path:?} was changed");
    }

    files().for_each(|path| fs::remove_file(path).unwrap());
    backup.iter().for_each(|(path, bytes)| fs::write(path, bytes).unwrap());
    soak.restart();
}
