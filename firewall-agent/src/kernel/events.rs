//! Reads the ring buffer, and folds the records that differ only in their time.

use std::collections::HashMap;
use std::io;
use std::os::fd::{AsFd, OwnedFd};

use aya::maps::{MapData, RingBuf};
use bytemuck::Pod;
use firewall_common::event::{EgressEvent, ExecEvent, Header};
use firewall_common::verdict::Stage;
use jiff::{SignedDuration, Timestamp};
use rustix::time::{ClockId, clock_gettime};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

/// More records than the buffer holds. A skill that refills it cannot keep the reader for ever.
const MAX_RECORDS: usize = 1 << 16;

pub struct RawEvent {
    pub header: Header,
    pub detail: Detail,
    /// Of the first of them.
    pub time: Timestamp,
    pub count: u64,
}

pub enum Detail {
    /// With the name that it has, if any.
    Egress(EgressEvent, Vec<u8>),
    Exec {
        program: Vec<u8>,
        script: Vec<u8>,
        arguments: Vec<Vec<u8>>,
        is_truncated: bool,
    },
}

pub struct EventReader(RingBuf<MapData>);

impl EventReader {
    pub(super) fn new(ring: RingBuf<MapData>) -> Self {
        Self(ring)
    }

    /// Becomes readable on a denial, or when the buffer is filling up.
    pub fn signal(&self) -> io::Result<AsyncFd<OwnedFd>> {
        let copy = self.0.as_fd().try_clone_to_owned()?;
        // SAFETY: the `AsyncFd` owns the descriptor.
        Ok(unsafe { AsyncFd::register_with_interest(copy, Interest::READABLE) }?)
    }

    pub fn read(&mut self) -> Vec<RawEvent> {
        let uptime = clock_gettime(ClockId::Boottime);
        let booted = Timestamp::now() - SignedDuration::new(uptime.tv_sec, uptime.tv_nsec as i32);
        let mut events: Vec<RawEvent> = Vec::new();
        let mut seen: HashMap<Vec<u8>, usize> = HashMap::new();
        for _ in 0..MAX_RECORDS {
            let Some(record) = self.0.next() else { break };
            let timeless = record.get(size_of::<u64>()..).unwrap_or_default();
            if let Some(&index) = seen.get(timeless) {
                events[index].count += 1;
            } else if let Some(event) = decode(&record, booted) {
                seen.insert(timeless.to_vec(), events.len());
                events.push(event);
            }
        }
        events
    }
}

fn split<T: Pod>(bytes: &[u8]) -> Option<(T, &[u8])> {
    let (value, rest) = bytes.split_at_checked(size_of::<T>())?;
    Some((bytemuck::pod_read_unaligned(value), rest))
}

fn decode(record: &[u8], booted: Timestamp) -> Option<RawEvent> {
    let header: Header = split(record)?.0;
    let detail = if header.stage == Stage::Exec as u8 {
        let (event, text): (ExecEvent, _) = split(record)?;
        let (program, text) = text.split_at_checked(event.program_len.into())?;
        let (script, text) = text.split_at_checked(event.script_len.into())?;
        let arguments = text.split_inclusive(|&byte| byte == 0);
        Detail::Exec {
            program: program.to_vec(),
            script: script.to_vec(),
            arguments: arguments.map(|it| it.strip_suffix(&[0]).unwrap_or(it).to_vec()).collect(),
            is_truncated: event.truncated != 0,
        }
    } else {
        let (event, name) = split(record)?;
        Detail::Egress(event, name.get(1..)?.to_vec())
    };
    let time = booted.checked_add(SignedDuration::from_nanos(header.time as i64)).ok()?;
    Some(RawEvent { header, detail, time, count: 1 })
}
