//! The Unix sockets that can be connected to, from the kernel's `sock_diag`.

use std::io;

use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, netlink};

const SOCK_DIAG_BY_FAMILY: u32 = 20;
const HEADER_BYTES: usize = 16;
/// Of `struct unix_diag_msg`.
const ABOUT_BYTES: usize = 16;
const NAME: u16 = 0;
const FILE: u16 = 1;
const ESTABLISHED: u8 = 1;

pub struct Bound {
    /// That of the socket, as /proc shows it among a process's files.
    pub inode: u64,
    /// Each type has abstract names of its own.
    pub kind: u32,
    /// What it was bound to. An abstract name starts with a zero.
    pub name: Vec<u8>,
    /// The device, as the kernel numbers it inside, and the low half of the inode of its file.
    pub file: Option<(u32, u32)>,
}

pub fn all() -> io::Result<Vec<Bound>> {
    let socket = net::socket_with(
        AddressFamily::NETLINK,
        SocketType::DGRAM,
        SocketFlags::CLOEXEC,
        Some(netlink::SOCK_DIAG),
    )?;
    let (flags, every_state, shown) =
        ((libc::NLM_F_REQUEST | libc::NLM_F_DUMP) as u32, u32::MAX, 1 << NAME | 1 << FILE);
    // `struct nlmsghdr` and `struct unix_diag_req`, on a little-endian machine.
    let request = [
        40,
        flags << 16 | SOCK_DIAG_BY_FAMILY,
        0,
        0,
        libc::AF_UNIX as u32,
        every_state,
        0,
        shown,
        0,
        0,
    ];
    net::send(&socket, bytemuck::cast_slice(&request), SendFlags::empty())?;
    let (mut sockets, mut buffer) = (Vec::new(), vec![0; 32 << 10]);
    loop {
        let (len, _) = net::recv(&socket, &mut buffer, RecvFlags::empty())?;
        for message in records(&buffer[..len], |it| Some(word(it, 0)? as usize)) {
            match word(message, 4).map(|it| it & 0xffff) {
                Some(SOCK_DIAG_BY_FAMILY) => {
                    sockets.extend(message.get(HEADER_BYTES..).and_then(parse))
                }
                Some(kind) if kind == libc::NLMSG_DONE as u32 => return Ok(sockets),
                _ => return Err(io::ErrorKind::Unsupported.into()),
            }
        }
    }
}

fn word(bytes: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_ne_bytes(*bytes.get(at..)?.first_chunk()?))
}

/// Splits records that each start with their length, and are padded to four bytes.
fn records(mut bytes: &[u8], len_of: fn(&[u8]) -> Option<usize>) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let record = bytes.get(..len_of(bytes).filter(|&len| len >= 4)?)?;
        bytes = bytes.get(record.len().next_multiple_of(4)..).unwrap_or_default();
        Some(record)
    })
}

/// An accepted socket has its listener's name, and is left out.
fn parse(about: &[u8]) -> Option<Bound> {
    let &[_, kind, state, _] = about.first_chunk()?;
    (state != ESTABLISHED || i32::from(kind) == libc::SOCK_DGRAM).then_some(())?;
    let attributes: Vec<_> =
        records(about.get(ABOUT_BYTES..)?, |it| Some(word(it, 0)? as u16 as usize)).collect();
    let find = |kind| {
        attributes
            .iter()
            .find(|it| word(it, 0).is_some_and(|it| it >> 16 == u32::from(kind)))
            .map(|it| &it[4..])
    };
    let file = find(FILE).and_then(|it| Some((word(it, 4)?, word(it, 0)?)));
    let name = find(NAME)?;
    let name = if file.is_some() { name.strip_suffix(&[0]).unwrap_or(name) } else { name };
    Some(Bound { inode: word(about, 4)?.into(), kind: kind.into(), name: name.to_vec(), file })
}
