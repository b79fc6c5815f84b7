//! The steps that start processes.

use std::ffi::CString;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{Command, Stdio};

use rustix::fs::{MemfdFlags, Mode, OFlags};
use rustix::net::SocketType;
use rustix::process::{WaitOptions, wait};
use skillwall_lab::step::Launcher;

pub fn start(how: Launcher, path: &str, arguments: &[String]) -> io::Result<u64> {
    let mut command = Command::new(path);
    command.args(arguments).stdin(Stdio::null()).stdout(Stdio::null());
    if let Some(file) = open(how, Path::new(path))? {
        let words = std::iter::once(path).chain(arguments.iter().map(String::as_str));
        let words: Vec<_> = words.map(CString::new).collect::<Result<_, _>>()?;
        let pointers: Vec<_> = words.iter().map(|word| word.as_ptr() as usize).chain([0]).collect();
        // SAFETY: the closure makes one system call, with arrays that end in null.
        unsafe {
            command.pre_exec(move || {
                let (fd, _kept) = (file.as_raw_fd(), &words);
                let (argv, envp) = (pointers.as_ptr(), pointers[words.len()..].as_ptr());
                libc::syscall(
                    libc::SYS_execveat,
                    fd,
                    c"".as_ptr(),
                    argv,
                    envp,
                    libc::AT_EMPTY_PATH,
                );
                Err(io::Error::last_os_error())
            });
        }
    }
    let status = command.status()?;
    Ok(status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(255) as u64)
}

fn open(how: Launcher, path: &Path) -> io::Result<Option<OwnedFd>> {
    Ok(Some(match how {
        Launcher::Path => return Ok(None),
        Launcher::Descriptor => File::open(path)?.into(),
        Launcher::Deleted => {
            let file = File::open(path)?;
            fs::remove_file(path)?;
            file.into()
        }
        Launcher::Memory => {
            // Named to look like the file, for a check that trusts the name.
            let mut memory = File::from(rustix::fs::memfd_create(path, MemfdFlags::CLOEXEC)?);
            memory.write_all(&fs::read(path)?)?;
            File::open(format!("/proc/self/fd/{}", memory.as_raw_fd()))?.into()
        }
        Launcher::DeepLink => {
            let flags = OFlags::RDONLY | OFlags::CLOEXEC;
            let mut directory = OwnedFd::from(File::open(path.parent().unwrap_or(path))?);
            for name in std::iter::repeat_n("d".repeat(250), 20) {
                let _ = rustix::fs::mkdirat(&directory, &name, Mode::RWXU);
                directory = rustix::fs::openat(&directory, &name, flags, Mode::empty())?;
            }
            rustix::fs::renameat(rustix::fs::CWD, path, &directory, "deep")?;
            rustix::fs::openat(&directory, "deep", flags, Mode::empty())?
        }
    }))
}

pub fn race(to: SocketAddr, processes: u64, each: u64) -> io::Result<u64> {
    let ((mut gate, mut starter), (mut tally, mut successes)) = (io::pipe()?, io::pipe()?);
    for _ in 0..processes {
        // SAFETY: the child makes system calls only, and exits.
        unsafe {
            if libc::fork() == 0 {
                let _ = gate.read_exact(&mut [0]);
                for _ in (0..each).filter(|_| crate::net::connect(to, SocketType::STREAM).is_ok()) {
                    let _ = successes.write_all(&[1]);
                }
                libc::_exit(0);
            }
        }
    }
    starter.write_all(&vec![0; processes as usize])?;
    drop(successes);
    let count = tally.read_to_end(&mut Vec::new())?;
    while wait(WaitOptions::empty()).is_ok() {}
    Ok(count as u64)
}
