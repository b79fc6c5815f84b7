//! The blocking end of the control socket, for commands and for the wrapper.

use std::ffi::OsStr;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixStream};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use firewall_common::state::INET_ADDRESS_BYTES;

use super::wire::{self, Inbox};
use super::{Envelope, Reply, Request, VERSION};
use crate::records::{Event, EventFilter};

const MAX_REPLY_BYTES: usize = 64 << 20;
/// Longer than the largest reload takes.
const PATIENCE: Duration = Duration::from_secs(120);

pub struct Client {
    stream: UnixStream,
    inbox: Inbox,
}

impl Client {
    pub fn connect(socket: &Path) -> Result<Self> {
        let shown = socket.display();
        let stream = address(socket).and_then(|it| UnixStream::connect_addr(&it));
        Self::over(stream.map_err(|error| match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => {
                anyhow!("no agent is listening on {shown}; start one with `skillwall agent`")
            }
            ErrorKind::PermissionDenied if std::env::var_os(crate::launch::RUN_ID).is_some() => {
                anyhow!(
                    "{shown} is closed to a process inside a run; `skillwall doctor` on the \
                     host says more"
                )
            }
            _ => anyhow!("cannot connect to the agent at {shown}: {error}"),
        })?)
    }

    /// Sends one request, and returns all its replies.
    pub fn ask(socket: &Path, request: &Request) -> Result<Vec<Reply>> {
        let mut client = Self::connect(socket)?;
        client.send(request, &[]);
        std::iter::repeat_with(|| client.receive())
            .take_while(|it| !matches!(it, Ok(Reply::Done)))
            .collect()
    }

    /// Shows each stored event in turn: there can be too many to hold.
    pub fn each_event(
        socket: &Path,
        filter: EventFilter,
        mut see: impl FnMut(Event),
    ) -> Result<()> {
        let mut client = Self::connect(socket)?;
        client.send(&Request::Events { filter, follow: false }, &[]);
        while let Reply::Event(event) = client.receive()? {
            see(*event);
        }
        Ok(())
    }

    pub fn over(stream: UnixStream) -> Result<Self> {
        let client = Self { stream, inbox: Inbox::new(MAX_REPLY_BYTES) };
        client.set_patience(Some(PATIENCE))?;
        Ok(client)
    }

    /// How long to wait for each reply.
    pub fn set_patience(&self, patience: Option<Duration>) -> Result<()> {
        Ok(self.stream.set_read_timeout(patience)?)
    }

    /// A failure shows in [`Self::receive`]: an agent that refuses us says why before it hangs up.
    pub fn send(&self, request: &Request, attached: &[BorrowedFd<'_>]) {
        let mut line = Vec::new();
        if wire::encode(&Envelope { version: VERSION, request }, &mut line).is_ok() {
            // The socket blocks, so it takes all.
            let _ = wire::send(self.stream.as_fd(), &line, attached);
        }
    }

    pub fn receive(&mut self) -> Result<Reply> {
        loop {
            match self.take_arrived()? {
                Some(reply) => return Ok(reply),
                None => self.read()?,
            }
        }
    }

    /// Blocks unless the socket is readable.
    pub fn read(&mut self) -> Result<()> {
        match self.inbox.fill(self.stream.as_fd()) {
            Ok(true) => Ok(()),
            Ok(false) => bail!("the agent closed the connection"),
            Err(error) if error.kind() == ErrorKind::Interrupted => Ok(()),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                bail!("the agent does not answer")
            }
            Err(error) => Err(error).context("lost the connection to the agent"),
        }
    }

    /// The next reply among those that have been read.
    pub fn take_arrived(&mut self) -> Result<Option<Reply>> {
        match self.inbox.take()? {
            Some(Reply::Error(message)) => bail!(message),
            reply => Ok(reply),
        }
    }

    pub fn into_stream(self) -> Result<UnixStream> {
        self.set_patience(None)?;
        Ok(self.stream)
    }

    pub fn take_descriptors(&mut self) -> Vec<OwnedFd> {
        std::mem::take(&mut self.inbox.descriptors)
    }
}

/// An embedded agent's socket is `@` and an abstract name.
fn address(socket: &Path) -> io::Result<SocketAddr> {
    let text = socket.as_os_str().as_encoded_bytes();
    // The family, the path and a zero. A run's wrapper never sees an address of these lengths.
    let is_unseen = INET_ADDRESS_BYTES.contains(&(text.len() as u64 + 3));
    match text.strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name),
        None if is_unseen && socket.is_absolute() => {
            SocketAddr::from_pathname(OsStr::from_bytes(&[b"/", text].concat()))
        }
        None => SocketAddr::from_pathname(socket),
    }
}

impl AsFd for Client {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.stream.as_fd()
    }
}
