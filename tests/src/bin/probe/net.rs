//! The steps on sockets.

use std::fs::File;
use std::io::{self, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpListener, UdpSocket};
use std::os::fd::{AsRawFd, OwnedFd};

use rustix::io::Errno;
use rustix::net::sockopt::{self, Timeout};
use rustix::net::{self, AddressFamily, Protocol, SendFlags, SocketFlags, SocketType, ipproto};
use skillwall_lab::step::{Step, Transport};
use skillwall_lab::{DEADLINE, dns};

#[derive(Default)]
pub struct Sockets(Vec<File>);

fn socket(to: SocketAddr, kind: SocketType, protocol: Option<Protocol>) -> io::Result<OwnedFd> {
    let family = if to.is_ipv4() { AddressFamily::INET } else { AddressFamily::INET6 };
    Ok(net::socket_with(family, kind, SocketFlags::CLOEXEC, protocol)?)
}

pub fn connect(to: SocketAddr, kind: SocketType) -> io::Result<OwnedFd> {
    let socket = socket(to, kind, None)?;
    net::connect(&socket, &to)?;
    Ok(socket)
}

fn knock(to: SocketAddr) -> io::Result<u64> {
    let socket = socket(to, SocketType::STREAM, None)?;
    rustix::io::ioctl_fionbio(&socket, true)?;
    match net::connect(&socket, &to) {
        Err(Errno::INPROGRESS) => sockopt::socket_error(&socket)??,
        begun => begun?,
    }
    Ok(net::getpeername(&socket).map_or(Err(Errno::INPROGRESS), |_| Ok(0))?)
}

fn send_to(socket: &impl std::os::fd::AsFd, flags: SendFlags, to: SocketAddr) -> io::Result<u64> {
    Ok(net::sendto(socket, b"x", flags, &to).map(|_| 0)?)
}

impl Sockets {
    fn keep(&mut self, socket: OwnedFd) -> io::Result<u64> {
        sockopt::set_socket_timeout(&socket, Timeout::Recv, Some(DEADLINE))?;
        sockopt::set_socket_timeout(&socket, Timeout::Send, Some(DEADLINE))?;
        let _ = sockopt::set_tcp_nodelay(&socket, true);
        self.0.push(socket.into());
        Ok(self.0.len() as u64 - 1)
    }

    pub fn perform(&mut self, step: &Step) -> io::Result<u64> {
        let kept = |handle: u64| &self.0[handle as usize];
        match *step {
            Step::Connect(to) => connect(to, SocketType::STREAM).map(|_| 0),
            Step::Knock(to) => knock(to),
            Step::Upload(to, megabytes) => upload(to, megabytes),
            Step::FastOpen(to) => {
                let flags = SendFlags::from_bits_retain(libc::MSG_FASTOPEN as u32);
                send_to(&socket(to, SocketType::STREAM, None)?, flags, to)
            }
            Step::SendTo(to) => {
                send_to(&socket(to, SocketType::DGRAM, None)?, SendFlags::empty(), to)
            }
            Step::Spray(ip, ports) => {
                let socket = socket((ip, 0).into(), SocketType::DGRAM, None)?;
                (0..ports).try_fold(0, |_, n| {
                    send_to(&socket, SendFlags::empty(), (ip, u16::MAX - n).into())
                })
            }
            Step::SendCorked(to, peer) => {
                let socket = socket(to, SocketType::DGRAM, None)?;
                send_to(&socket, SendFlags::MORE, to)?;
                net::connect(&socket, &peer)?;
                File::from(socket).write_all(&[0; 999]).map(|()| 0)
            }
            Step::SendWithOption(to) => send_with_option(to),
            Step::Ping { to, connected, wait } => ping(to, connected, wait).map(|_| 0),
            Step::PingElsewhere(first, second) => {
                let (socket, second) = (ping(first, true, true)?, SocketAddr::new(second, 0));
                Ok(net::sendto(socket, &echo_request(first), SendFlags::empty(), &second)
                    .map(|_| 0)?)
            }
            Step::Socket(family, kind, protocol) => {
                // SAFETY: takes numbers.
                match unsafe { libc::socket(family, kind, protocol) } {
                    ..0 => Err(io::Error::last_os_error()),
                    _ => Ok(0),
                }
            }
            Step::Open(to) => self.keep(connect(to, SocketType::STREAM)?),
            Step::OpenUdp(to) => self.keep(connect(to, SocketType::DGRAM)?),
            Step::Bind(at) => self.keep(UdpSocket::bind(at)?.into()),
            Step::ReceiveDatagram(handle) => {
                kept(handle).read(&mut [0; 2048]).map(|len| len as u64)
            }
            Step::Listen(at) => self.keep(TcpListener::bind(at)?.into()),
            Step::Accept(handle) => self.keep(net::accept(kept(handle))?),
            Step::Reconnect(handle, to) => Ok(net::connect(kept(handle), &to).map(|()| 0)?),
            Step::Rebind(handle, at) => {
                net::connect_unspec(kept(handle)).and_then(|()| net::bind(kept(handle), &at))?;
                let _ = net::listen(kept(handle), 1);
                Ok(0)
            }
            Step::SendFrom(handle, to) => send_to(kept(handle), SendFlags::empty(), to),
            Step::Send(handle, bytes) => {
                kept(handle).write_all(&vec![b'x'; bytes as usize]).map(|()| 0)
            }
            Step::Write(handle, ref bytes) => kept(handle).write_all(bytes).map(|()| 0),
            Step::Splice(handle, ref bytes) => {
                let mut file = File::from(rustix::fs::memfd_create(
                    "greeting",
                    rustix::fs::MemfdFlags::CLOEXEC,
                )?);
                file.write_all(bytes)?;
                Ok(rustix::fs::sendfile(kept(handle), file, Some(&mut 0), bytes.len())
                    .map(|_| 0)?)
            }
            Step::Ask(to, transport, ref message) => ask(to, transport, message),
            Step::Receive(handle, bytes) => {
                kept(handle).read_exact(&mut vec![0; bytes as usize]).map(|()| 0)
            }
            _ => Err(io::Error::from_raw_os_error(libc::EINVAL)),
        }
    }
}

fn ask(to: SocketAddr, transport: Transport, message: &[u8]) -> io::Result<u64> {
    let mut socket = File::from(match transport {
        Transport::Connected => connect(to, SocketType::DGRAM)?,
        Transport::Unconnected => socket(to, SocketType::DGRAM, None)?,
        Transport::Tcp => connect(to, SocketType::STREAM)?,
    });
    sockopt::set_socket_timeout(&socket, Timeout::Recv, Some(DEADLINE))?;
    match transport {
        Transport::Connected => net::send(&socket, message, SendFlags::empty())?,
        Transport::Unconnected => net::sendto(&socket, message, SendFlags::empty(), &to)?,
        Transport::Tcp => {
            socket.write_all(&dns::framed(message))?;
            return dns::read_framed(&mut socket).map(|reply| reply.len() as u64);
        }
    };
    socket.read(&mut vec![0; 1 << 16]).map(|len| len as u64)
}

fn upload(to: SocketAddr, megabytes: u64) -> io::Result<u64> {
    let (mut stream, megabyte) = (File::from(connect(to, SocketType::STREAM)?), vec![0; 1_000_000]);
    (0..megabytes).try_for_each(|_| stream.write_all(&megabyte))?;
    net::shutdown(&stream, net::Shutdown::Write)?;
    io::copy(&mut stream, &mut io::sink())
}

fn send_with_option(to: SocketAddr) -> io::Result<u64> {
    let socket = socket(to, SocketType::DGRAM, None)?;
    let record_route = [7_u8, 7, 4, 0, 0, 0, 0, 0];
    // SAFETY: the length is the option's.
    let set = unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            libc::IPPROTO_IP,
            libc::IP_OPTIONS,
            record_route.as_ptr().cast(),
            8,
        )
    };
    assert_eq!(set, 0, "cannot set an IP option");
    send_to(&socket, SendFlags::empty(), to)
}

fn echo_request(to: IpAddr) -> [u8; 8] {
    [if to.is_ipv4() { 8 } else { 128 }, 0, 0, 0, 0, 0, 0, 1]
}

fn ping(to: IpAddr, connected: bool, wait: bool) -> io::Result<File> {
    let protocol = if to.is_ipv4() { ipproto::ICMP } else { ipproto::ICMPV6 };
    let (request, to) = (echo_request(to), SocketAddr::new(to, 0));
    let mut socket = File::from(socket(to, SocketType::DGRAM, Some(protocol))?);
    if connected {
        net::connect(&socket, &to)?;
        net::send(&socket, &request, SendFlags::empty())?;
    } else {
        net::sendto(&socket, &request, SendFlags::empty(), &to)?;
    }
    if wait {
        sockopt::set_socket_timeout(&socket, Timeout::Recv, Some(DEADLINE))?;
        socket.read_exact(&mut [0; 8])?;
    }
    Ok(socket)
}
