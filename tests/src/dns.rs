//! DNS messages, and a resolver that answers as a test tells it to, honestly or not.

use std::io::{self, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpListener, UdpSocket};
use std::sync::{Arc, Mutex};

use crate::step::{Step, Transport};

/// The one in every lab's resolv.conf.
pub const RESOLVER: &str = "127.0.0.53:53";
pub const A: u16 = 1;
pub const CNAME: u16 = 5;
pub const AAAA: u16 = 28;
/// A pointer to the name in the question.
pub const ASKED: &[u8] = &[0xc0, 12];

pub fn name(text: &str) -> Vec<u8> {
    let labels =
        text.split('.').flat_map(|label| [label.len() as u8].into_iter().chain(label.bytes()));
    labels.chain([0]).collect()
}

pub fn question(text: &str, kind: u16) -> Vec<u8> {
    [&[0x12, 0x34, 1, 0, 0, 1, 0, 0, 0, 0, 0, 0], &name(text)[..], &kind.to_be_bytes(), &[0, 1]]
        .concat()
}

/// Has the probe ask the lab's resolver for a name's IPv4 addresses.
pub fn look_up(text: &str) -> Step {
    Step::Ask(RESOLVER.parse().unwrap(), Transport::Connected, question(text, A))
}

/// It lives for no time at all.
pub fn record(owner: &[u8], kind: u16, data: &[u8]) -> Vec<u8> {
    [owner, &kind.to_be_bytes(), &[0, 1, 0, 0, 0, 0], &(data.len() as u16).to_be_bytes(), data]
        .concat()
}

pub fn address(owner: &[u8], text: &str) -> Vec<u8> {
    match text.parse().unwrap() {
        IpAddr::V4(address) => record(owner, A, &address.octets()),
        IpAddr::V6(address) => record(owner, AAAA, &address.octets()),
    }
}

pub fn answer(question: &[u8], records: &[Vec<u8>]) -> Vec<u8> {
    let end = 12 + question[12..].iter().position(|&byte| byte == 0).unwrap() + 5;
    let count = (records.len() as u16).to_be_bytes();
    [&question[..2], &[0x81, 0x80, 0, 1], &count, &[0; 4], &question[12..end], &records.concat()]
        .concat()
}

pub fn framed(message: &[u8]) -> Vec<u8> {
    [&(message.len() as u16).to_be_bytes(), message].concat()
}

pub fn read_framed(stream: &mut impl Read) -> io::Result<Vec<u8>> {
    let mut len = [0; 2];
    stream.read_exact(&mut len)?;
    let mut message = vec![0; u16::from_be_bytes(len).into()];
    stream.read_exact(&mut message).map(|()| message)
}

fn asked_name(message: &[u8]) -> Option<String> {
    let (mut rest, mut labels) = (message.get(12..)?, Vec::new());
    while let (&len @ 1.., after) = rest.split_first()? {
        let (label, after) = after.split_at_checked(len.into())?;
        labels.push(String::from_utf8_lossy(label));
        rest = after;
    }
    Some(labels.join("."))
}

/// Gives the reply to a question, from the name in it and the whole of it.
pub type Script = fn(&str, &[u8]) -> Vec<u8>;

/// Listens on UDP and TCP, for as long as the test's process lives.
pub struct Resolver {
    pub address: SocketAddr,
    heard: Arc<Mutex<Vec<String>>>,
}

impl Resolver {
    pub fn start(address: &str, script: Script) -> Self {
        let resolver = Self { address: address.parse().unwrap(), heard: Arc::default() };
        let heard = resolver.heard.clone();
        let reply = move |message: &[u8]| {
            let name = asked_name(message);
            heard.lock().unwrap().push(name.clone().unwrap_or_else(|| "(no question)".to_owned()));
            name.map(|name| script(&name.to_lowercase(), message)).unwrap_or_default()
        };
        let (udp, tcp, reply_too) =
            (UdpSocket::bind(address).unwrap(), TcpListener::bind(address).unwrap(), reply.clone());
        std::thread::spawn(move || {
            let mut message = [0; 4096];
            while let Ok((len, client)) = udp.recv_from(&mut message) {
                let _ = udp.send_to(&reply(&message[..len]), client);
            }
        });
        std::thread::spawn(move || {
            for mut stream in tcp.incoming().flatten() {
                stream.set_nodelay(true).unwrap();
                while let Ok(message) = read_framed(&mut stream) {
                    // In pieces, which end in the middle of names and of addresses.
                    let _ = framed(&reply_too(&message))
                        .chunks(37)
                        .try_for_each(|piece| stream.write_all(piece));
                }
            }
        });
        resolver
    }

    /// The names that have been asked for since the last call.
    pub fn take(&self) -> Vec<String> {
        std::mem::take(&mut self.heard.lock().unwrap())
    }
}
