//! A wrapper that connects a socket for its run looks like the peer itself, and may be root. So it
//! first binds the socket to a name that says for which launch, which nobody can undo.

use std::io;
use std::os::fd::BorrowedFd;

use rustix::net::{self, SocketAddrAny, SocketAddrUnix};

const PREFIX: &str = "skillwall-for-";

/// Fails if the socket is bound to something else already.
pub fn set(socket: BorrowedFd<'_>, launch: u64) -> io::Result<()> {
    if read(net::getsockname(socket)?) == Some(launch) {
        return Ok(());
    }
    let name = format!("{PREFIX}{launch}-{:016x}", rand::random::<u64>());
    Ok(net::bind(socket, &SocketAddrUnix::new_abstract_name(name.as_bytes())?)?)
}

pub fn of_peer(socket: BorrowedFd<'_>) -> Option<u64> {
    read(net::getpeername(socket).ok()??)
}

fn read(address: SocketAddrAny) -> Option<u64> {
    let address = SocketAddrUnix::try_from(address).ok()?;
    let rest = str::from_utf8(address.abstract_name()?).ok()?.strip_prefix(PREFIX)?;
    rest.split('-').next()?.parse().ok()
}
