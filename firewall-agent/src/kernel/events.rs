//! Reads the two ring buffers as one, and folds the records that differ only in their time.
//!
//! Stopped actions have a buffer of their own, so that a flood of others cannot keep them waiting.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use aya::maps::{MapData, RingBuf};
use bytemuck::Pod;
use firewall_common::event::{EgressEvent, ExecEvent, Header};
use firewall_common::verdict::Stage;
use jiff::{SignedDuration, Timestamp};
use rustix::time::{ClockId, clock_gettime};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use crate::moment::Moment;

/// Of one batch, which holds up the agent while it is handled.
const MAX_RECORDS: usize = 4096;
const MAX_DISTINCT: usize = 64;
/// How long an urgent record waits for the earlier ones of the other buffer.
const OVERTAKES_AFTER: Duration = Duration::from_millis(5);

pub struct RawEvent {
    pub header: Header,
    pub detail: Detail,
    /// Of the first of them.
    pub time: Moment,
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

#[derive(Default)]
pub struct Batch {
    pub events: Vec<RawEvent>,
    /// Each record in turn: its index in `events`, and its time since boot.
    pub order: Vec<(usize, Duration)>,
    seen: HashMap<Vec<u8>, usize>,
}

pub struct EventReader {
    bulk: RingBuf<MapData>,
    urgent: RingBuf<MapData>,
    /// Urgent records whose turn has not come.
    waiting: VecDeque<Vec<u8>>,
    /// All that happened before this time since boot has been read.
    pub reached: Duration,
    pub is_behind: bool,
}

/// The clock of the kernel's programs.
pub fn uptime() -> Duration {
    clock_gettime(ClockId::Boottime).try_into().unwrap_or_default()
}

impl EventReader {
    pub(super) fn new(bulk: RingBuf<MapData>, urgent: RingBuf<MapData>) -> Self {
        Self { bulk, urgent, waiting: VecDeque::new(), reached: Duration::ZERO, is_behind: true }
    }

    /// One becomes readable on a denial, the other when its buffer is filling up.
    pub fn signals(&self) -> io::Result<[AsyncFd<OwnedFd>; 2]> {
        let signal = |ring: &RingBuf<MapData>| {
            let copy = ring.as_fd().try_clone_to_owned()?;
            // SAFETY: the `AsyncFd` owns the descriptor.
            io::Result::Ok(unsafe { AsyncFd::register_with_interest(copy, Interest::READABLE) }?)
        };
        Ok([signal(&self.urgent)?, signal(&self.bulk)?])
    }

    /// Whether a stopped action from before `time` is still to be handed out.
    pub fn has_urgent_before(&self, time: Duration) -> bool {
        self.waiting.front().is_some_and(|it| time_of(it) < time)
    }

    pub fn read(&mut self) -> Batch {
        let now = uptime();
        let booted = Timestamp::now() - now;
        let mut batch = Batch::default();
        let mut is_empty = false;
        while !is_empty && !batch.is_full(1) {
            let record = self.bulk.next();
            // After it, so that no earlier urgent record is missed.
            while self.waiting.len() < MAX_RECORDS
                && let Some(urgent) = self.urgent.next()
            {
                self.waiting.push_back(urgent.to_vec());
            }
            let time = record.as_deref().map(time_of);
            while !batch.is_full(2)
                && let Some(urgent) =
                    self.waiting.pop_front_if(|it| time.is_none_or(|time| time_of(it) <= time))
            {
                batch.add(&urgent, booted);
            }
            record.inspect(|record| batch.add(record, booted));
            (self.reached, is_empty) = (time.unwrap_or(now), time.is_none());
        }
        while !batch.is_full(2)
            && let Some(urgent) =
                self.waiting.pop_front_if(|it| time_of(it) + OVERTAKES_AFTER < now)
        {
            batch.add(&urgent, booted);
        }
        self.reached =
            self.waiting.front().map_or(self.reached, |it| time_of(it).min(self.reached));
        self.is_behind = !is_empty || !self.waiting.is_empty();
        batch
    }
}

impl Batch {
    /// Urgent records have a second share.
    fn is_full(&self, shares: usize) -> bool {
        self.order.len() >= shares * MAX_RECORDS || self.events.len() >= shares * MAX_DISTINCT
    }

    fn add(&mut self, record: &[u8], booted: Timestamp) {
        let timeless = record.get(size_of::<u64>()..).unwrap_or_default();
        if let Some(&index) = self.seen.get(timeless) {
            self.events[index].count += 1;
            self.order.push((index, time_of(record)));
        } else if let Some(event) = decode(record, booted) {
            self.seen.insert(timeless.to_vec(), self.events.len());
            self.order.push((self.events.len(), time_of(record)));
            self.events.push(event);
        }
    }
}

fn time_of(record: &[u8]) -> Duration {
    Duration::from_nanos(split(record).map_or(0, |(time, _)| time))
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
    Some(RawEvent { header, detail, time: time.into(), count: 1 })
}
