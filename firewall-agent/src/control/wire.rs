//! Framing, for blocking and non-blocking sockets alike.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{BorrowedFd, OwnedFd};

use anyhow::{Context, Result, ensure};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

const MAX_DESCRIPTORS: usize = 2;
const ANCILLARY_BYTES: usize = rustix::cmsg_space!(ScmRights(MAX_DESCRIPTORS));

pub fn encode(message: &impl Serialize, line: &mut Vec<u8>) -> Result<()> {
    serde_json::to_writer(&mut *line, message)?;
    line.push(b'\n');
    Ok(())
}

/// Sends what fits, and returns how much that was.
pub fn send(
    socket: BorrowedFd<'_>,
    bytes: &[u8],
    attached: &[BorrowedFd<'_>],
) -> io::Result<usize> {
    let mut space = [MaybeUninit::uninit(); ANCILLARY_BYTES];
    let mut ancillary = SendAncillaryBuffer::new(&mut space);
    if !attached.is_empty() {
        ancillary.push(SendAncillaryMessage::ScmRights(attached));
    }
    Ok(sendmsg(socket, &[IoSlice::new(bytes)], &mut ancillary, SendFlags::NOSIGNAL)?)
}

/// What has arrived and is not yet taken.
pub struct Inbox {
    bytes: Vec<u8>,
    max_line: usize,
    pub descriptors: Vec<OwnedFd>,
}

impl Inbox {
    pub fn new(max_line: usize) -> Self {
        Self { bytes: Vec::new(), max_line, descriptors: Vec::new() }
    }

    /// Reads once. False at the end of the stream.
    pub fn fill(&mut self, socket: BorrowedFd<'_>) -> io::Result<bool> {
        let mut chunk = [0; 16 << 10];
        let mut space = [MaybeUninit::uninit(); ANCILLARY_BYTES];
        let mut ancillary = RecvAncillaryBuffer::new(&mut space);
        let parts = &mut [IoSliceMut::new(&mut chunk)];
        let len = recvmsg(socket, parts, &mut ancillary, RecvFlags::CMSG_CLOEXEC)?.bytes;
        for message in ancillary.drain() {
            if let RecvAncillaryMessage::ScmRights(descriptors) = message {
                self.descriptors = descriptors.collect();
            }
        }
        self.bytes.extend_from_slice(&chunk[..len]);
        Ok(len > 0)
    }

    /// The next message, if all of it is here.
    pub fn take<T: DeserializeOwned>(&mut self) -> Result<Option<T>> {
        let Some(end) = self.bytes.iter().position(|&byte| byte == b'\n') else {
            let limit = self.max_line;
            ensure!(self.bytes.len() <= limit, "a message is longer than {limit} bytes");
            return Ok(None);
        };
        let message = serde_json::from_slice(&self.bytes[..end]);
        self.bytes.drain(..=end);
        message.map(Some).context("a message was not understood")
    }
}
