//! The far ends, which tell what really arrived.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use crate::{DEADLINE, eventually};

#[derive(Default)]
struct Counts {
    connections: AtomicU64,
    own_connections: AtomicU64,
    ended: AtomicU64,
    bytes: AtomicU64,
}

pub struct TcpServer {
    pub address: SocketAddr,
    listener: Arc<TcpListener>,
    counts: Arc<Counts>,
}

impl TcpServer {
    /// Sends back what it receives.
    pub fn echo(address: &str) -> Self {
        Self::serve(address, |stream, received| drop(stream.write_all(received)))
    }

    /// Calls `answer` with each piece that it receives.
    pub fn serve(address: &str, answer: fn(&mut TcpStream, &[u8])) -> Self {
        let listener = Arc::new(TcpListener::bind(address).unwrap());
        rustix::net::listen(&listener, 4096).unwrap();
        let server =
            Self { address: listener.local_addr().unwrap(), listener, counts: Arc::default() };
        let (listener, counts) = (server.listener.clone(), server.counts.clone());
        std::thread::spawn(move || {
            while let Ok((mut stream, _)) = listener.accept() {
                counts.connections.fetch_add(1, SeqCst);
                let counts = counts.clone();
                std::thread::spawn(move || {
                    let mut piece = [0; 16 << 10];
                    while let Ok(len @ 1..) = stream.read(&mut piece) {
                        if piece[..len] == *FENCE {
                            return drop(stream.write_all(FENCE));
                        }
                        counts.bytes.fetch_add(len as u64, SeqCst);
                        answer(&mut stream, &piece[..len]);
                    }
                    counts.ended.fetch_add(1, SeqCst);
                });
            }
        });
        server
    }

    /// How many connections have arrived. One of its own, made last, shows that it saw them all.
    pub fn connections(&self) -> u64 {
        let mut own = TcpStream::connect(self.address).unwrap();
        own.write_all(FENCE).unwrap();
        own.read_exact(&mut [0; FENCE.len()]).unwrap();
        self.counts.connections.load(SeqCst) - self.counts.own_connections.fetch_add(1, SeqCst) - 1
    }

    pub fn bytes(&self) -> u64 {
        self.counts.bytes.load(SeqCst)
    }

    /// Waits until this many connections have been closed or reset.
    #[track_caller]
    pub fn wait_for_ends(&self, count: u64) {
        eventually("the server sees the connection end", || {
            self.counts.ended.load(SeqCst) >= count
        });
    }
}

const FENCE: &[u8] = b"fence";

impl Drop for TcpServer {
    fn drop(&mut self) {
        let _ = rustix::net::shutdown(&self.listener, rustix::net::Shutdown::Both);
    }
}

/// Counts UDP datagrams.
pub struct Sink {
    pub address: SocketAddr,
    socket: UdpSocket,
}

impl Sink {
    pub fn new(address: &str) -> Self {
        let socket = UdpSocket::bind(address).unwrap();
        socket.set_read_timeout(Some(DEADLINE)).unwrap();
        Self { address: socket.local_addr().unwrap(), socket }
    }

    /// How many have arrived since the last call, before one that it now sends to itself.
    pub fn take(&self) -> usize {
        self.socket.send_to(FENCE, self.address).unwrap();
        let mut datagram = [0; 16];
        let is_foreign = |_: &()| {
            let len = self.socket.recv(&mut datagram).unwrap();
            datagram[..len] != *FENCE
        };
        std::iter::repeat(()).take_while(is_foreign).count()
    }
}

/// Another program that serves, until it is dropped.
pub struct Daemon(pub std::process::Child);

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
