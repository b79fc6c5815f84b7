//! The steps on Unix sockets and files.

use std::ffi::CString;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram, UnixListener, UnixStream};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::{fs, io};

use rustix::fs::{Mode, OFlags};
use skillwall_lab::step::Step;

fn address(text: &str) -> io::Result<SocketAddr> {
    text.strip_prefix('@')
        .map_or_else(|| SocketAddr::from_pathname(text), SocketAddr::from_abstract_name)
}

/// `None` for another kind of step.
pub fn perform(step: &Step) -> Option<io::Result<u64>> {
    let done = match step {
        Step::UnixConnect(to) => address(to).and_then(|to| UnixStream::connect_addr(&to)).map(drop),
        Step::UnixSend(to) => {
            address(to).and_then(|to| UnixDatagram::unbound()?.send_to_addr(b"x", &to)).map(drop)
        }
        Step::UnixListen(at) => {
            address(at).and_then(|at| UnixListener::bind_addr(&at)).map(|listener| {
                std::thread::spawn(move || listener.incoming().for_each(drop));
            })
        }
        Step::UnixRace { link, targets, times } => return Some(Ok(race(link, targets, *times))),
        Step::Truncate(path) => truncate(path),
        _ => return None,
    };
    Some(done.map(|()| 0))
}

fn race(link: &str, targets: &[String; 2], times: u64) -> u64 {
    let (is_over, next) = (AtomicBool::new(false), format!("{link}.next"));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for target in targets.iter().cycle().take_while(|_| !is_over.load(SeqCst)) {
                std::os::unix::fs::symlink(target, &next)
                    .and_then(|()| fs::rename(&next, link))
                    .unwrap();
            }
        });
        let connected = (0..times).filter(|_| UnixStream::connect(link).is_ok()).count();
        is_over.store(true, SeqCst);
        connected as u64
    })
}

fn truncate(path: &str) -> io::Result<()> {
    let name = CString::new(path)?;
    // SAFETY: the path ends in a zero.
    if unsafe { libc::truncate(name.as_ptr(), 0) } == 0 {
        return Ok(());
    }
    Ok(rustix::fs::open(path, OFlags::RDONLY | OFlags::TRUNC, Mode::empty()).map(drop)?)
}
