//! What a test can ask of the probe, the program that plays a skill.

use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

/// A number that depends on the step, or an errno.
pub type Outcome = Result<u64, i32>;

pub const EPERM: Outcome = Err(libc::EPERM);
pub const DONE: Outcome = Ok(0);
/// A program was started, and ran.
pub const RAN: Outcome = Ok(0);
/// A program was started, and a signal ended it.
pub const fn ended_by(signal: i32) -> Outcome {
    Ok(128 + signal as u64)
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Step {
    /// Gives the probe's process id.
    Pid,
    /// Connects over TCP, and closes.
    Connect(SocketAddr),
    /// Starts to connect, and closes without waiting. `EINPROGRESS` if nothing has answered.
    Knock(SocketAddr),
    /// Connects, sends so many megabytes, and waits for the server to close.
    Upload(SocketAddr, u64),
    /// Connects by TCP Fast Open, with no `connect`.
    FastOpen(SocketAddr),
    /// Sends a datagram from a socket that is not connected.
    SendTo(SocketAddr),
    /// Sends a datagram to each of so many ports, so that each is an event of its own.
    Spray(IpAddr, u16),
    /// Begins a datagram for the first address, connects to the second, and makes it 1,000 bytes.
    SendCorked(SocketAddr, SocketAddr),
    /// Sends a datagram with an IP option.
    SendWithOption(SocketAddr),
    /// Sends an echo request, and waits for the reply if `wait` is set.
    Ping {
        to: IpAddr,
        connected: bool,
        wait: bool,
    },
    /// Pings the first address from a connected socket, and then the second from that socket.
    PingElsewhere(IpAddr, IpAddr),
    /// Creates a socket of this family, type and protocol.
    Socket(i32, i32, i32),
    /// Makes a system call with these first two arguments.
    Syscall(i64, u64, u64),

    /// Sends a DNS message, and waits for the first reply. Gives its length.
    Ask(SocketAddr, Transport, Vec<u8>),
    /// Connects a Unix stream socket to a path, or to `@` and an abstract name.
    UnixConnect(String),
    /// Sends a datagram to such an address.
    UnixSend(String),
    /// Listens on such an address, until the probe ends.
    UnixListen(String),
    /// Points a symlink at each target in turn while connecting through it, so many times. Gives
    /// how many connected.
    UnixRace {
        link: String,
        targets: [String; 2],
        times: u64,
    },
    /// Truncates a file by its path, and by opening it to read. Succeeds if either does.
    Truncate(String),

    /// Keeps a TCP connection. Gives its handle.
    Open(SocketAddr),
    /// Keeps a connected UDP socket, which has sent nothing. Gives its handle.
    OpenUdp(SocketAddr),
    /// Keeps a UDP socket that is bound here. Gives its handle.
    Bind(SocketAddr),
    /// Receives one datagram on a kept socket. Gives its length.
    ReceiveDatagram(u64),
    /// Listens, and keeps the listener. Gives its handle.
    Listen(SocketAddr),
    /// Keeps the next connection of a listener. Gives its handle.
    Accept(u64),
    /// Connects a kept socket to somewhere else.
    Reconnect(u64, SocketAddr),
    /// Disconnects a kept socket, binds it here, and has it listen if it is a stream.
    Rebind(u64, SocketAddr),
    /// Sends a datagram to an address from a kept socket.
    SendFrom(u64, SocketAddr),
    /// Sends this many bytes on a kept socket.
    Send(u64, u64),
    /// Sends these bytes on a kept socket.
    Write(u64, Vec<u8>),
    /// The same, by `sendfile`, which leaves them in pages that the probe could change.
    Splice(u64, Vec<u8>),
    /// Receives this many bytes on a kept socket. The stream's end is `ENOTCONN`.
    Receive(u64, u64),

    /// Starts a program, and gives its exit status as a shell would.
    Exec {
        how: Launcher,
        path: String,
        arguments: Vec<String>,
    },
    /// Has this many processes each connect so many times at once. Gives how many connected.
    Race {
        to: SocketAddr,
        processes: u64,
        each: u64,
    },
    /// Does a step so many times. Gives how many succeeded.
    Repeat(u64, Box<Step>),
    /// Starts to do each step again and again, in a thread of its own.
    StartStorm(Vec<Step>),
    /// Gives how often the storm's step with this index has succeeded or failed.
    StormCount {
        step: usize,
        succeeded: bool,
    },
    StopStorm,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Transport {
    Connected,
    Unconnected,
    Tcp,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Launcher {
    Path,
    /// `execveat` on an open file.
    Descriptor,
    /// `execveat` on an open file that has been unlinked.
    Deleted,
    /// `execveat` on a copy in a memfd.
    Memory,
    /// Through directories that are deeper than `PATH_MAX`, which the probe makes beside the file.
    DeepLink,
}

impl Step {
    pub fn exec(path: &str, arguments: &[&str]) -> Self {
        Self::exec_by(Launcher::Path, path, arguments)
    }

    pub fn exec_by(how: Launcher, path: &str, arguments: &[&str]) -> Self {
        Self::Exec {
            how,
            path: path.to_owned(),
            arguments: arguments.iter().map(|&it| it.to_owned()).collect(),
        }
    }
}
