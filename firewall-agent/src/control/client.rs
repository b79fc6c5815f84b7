//! The blocking end of the control socket, for commands and for the wrapper.

use std::io::ErrorKind;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};

use super::wire::{self, Inbox};
use super::{Envelope, Reply, Request, VERSION};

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
        Self::over(UnixStream::connect(socket).map_err(|error| match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => {
                anyhow!("no agent is listening on {shown}; start one with `skillwall agent`")
            }
            ErrorKind::PermissionDenied => {
                anyhow!("only root and members of the launch group may use {shown}")
            }
            _ => anyhow!("cannot connect to the agent at {shown}: {error}"),
        })?)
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
            // A request is far smaller than the socket's buffer.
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

    pub fn take_descriptors(&mut self) -> Vec<OwnedFd> {
        std::mem::take(&mut self.inbox.descriptors)
    }
}

impl AsFd for Client {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.stream.as_fd()
    }
}
