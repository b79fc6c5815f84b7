//! The addresses in a DNS answer: those of the name that was asked for, through its CNAME chain.

use bytemuck::{Pod, Zeroable};

use super::frame::{Frame, HEADER_BYTES, mix, tag};
use crate::destination::Key;
use crate::name::{Name, within};

/// How far into a message a compressed name can point. The chain comes first, so this holds it.
const HEAD_BYTES: usize = 1024;
/// More steps than the longest name takes.
const MAX_STEPS: u16 = 512;
const MAX_RECORDS: u32 = 256;
const POINTER: u8 = 0xc0;
const TYPE_A: u16 = 1;
const TYPE_CNAME: u16 = 5;
const TYPE_AAAA: u16 = 28;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    More,
    /// The question has been repeated, and has its [`Answer::tag`]. If nobody asked it, call
    /// [`Answer::ignore`].
    Question,
    /// [`Answer::address`] belongs to [`Answer::name`], for [`Answer::ttl`] seconds.
    Address,
}

/// The parts of a message.
mod part {
    pub const IGNORED: u8 = 0;
    pub const HEADER: u8 = 1;
    pub const ASKED_NAME: u8 = 2;
    pub const ASKED_TYPE: u8 = 3;
    pub const OWNER: u8 = 4;
    pub const RECORD: u8 = 5;
    pub const ALIAS: u8 = 6;
    pub const DATA: u8 = 7;
}

/// Zeros are the start of a TCP stream.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Answer {
    pub name: Name,
    pub address: Key,
    /// The last eight bytes.
    recent: u64,
    /// Of the name that is being read.
    hash: u64,
    /// Of the name in the question.
    asked: u64,
    /// Of the name at the chain's end so far.
    wanted: u64,
    frame: Frame,
    pub ttl: u32,
    records_left: u32,
    /// Of a part with a known length.
    left: u32,
    /// Where in `head` the name goes on; 0 unless a pointer is being followed.
    jump: u32,
    steps: u16,
    id: u16,
    asked_kind: u16,
    kind: u16,
    part: u8,
    label_left: u8,
    /// The first byte of a pointer, until its second comes.
    pointer: u8,
    is_wanted: u8,
    head: [u8; HEAD_BYTES],
}

impl Answer {
    #[inline(always)]
    pub const fn start_datagram(&mut self, len: u32) {
        (self.frame, self.jump) = (Frame::datagram(len), 0);
    }

    #[inline(always)]
    pub const fn tag(&self) -> u32 {
        tag(self.asked, self.id, self.asked_kind)
    }

    /// Of [`Self::name`].
    #[inline(always)]
    pub const fn name_hash(&self) -> u64 {
        self.asked
    }

    /// Takes nothing from the rest of this message.
    #[inline(always)]
    pub const fn ignore(&mut self) {
        (self.part, self.jump) = (part::IGNORED, 0);
    }

    /// Takes one step along a compressed name, if one is being read. Call it until it returns
    /// false, before each [`Self::feed`].
    #[inline(always)]
    pub fn follow(&mut self) -> bool {
        let at = self.jump;
        if at == 0 {
            return false;
        }
        (self.jump, self.steps) = (at + 1, self.steps.saturating_add(1));
        if at >= HEAD_BYTES as u32 || self.steps > MAX_STEPS {
            // It is no name that we know.
            self.hash = !self.wanted;
            self.end_name();
        } else {
            self.name_byte(self.head[within::<HEAD_BYTES>(at)]);
        }
        true
    }

    #[inline(always)]
    pub fn feed(&mut self, byte: u8) -> Step {
        let Some(at) = self.frame.advance(byte) else { return Step::More };
        if at < HEAD_BYTES as u32 {
            self.head[within::<HEAD_BYTES>(at)] = byte;
        }
        if at == 0 {
            (self.part, self.left) = (part::HEADER, HEADER_BYTES);
        }
        self.address.high = self.address.high << 8 | self.recent >> 56;
        self.recent = self.recent << 8 | u64::from(byte);
        self.left = self.left.wrapping_sub(1);
        match self.part {
            part::HEADER => self.header(),
            part::ASKED_NAME | part::OWNER | part::ALIAS => self.name_byte(byte),
            part::ASKED_TYPE if self.left == 0 => {
                self.asked_kind = (self.recent >> 16) as u16;
                self.next_record();
                return Step::Question;
            }
            part::RECORD => self.record(),
            part::DATA if self.left == 0 => return self.end_data(),
            _ => {}
        }
        Step::More
    }

    #[inline(always)]
    fn header(&mut self) {
        /// Of the flags and the count of questions: a response to one query, with no error.
        const MASK: u64 = 0xf80f_ffff << 16;
        const SUCCESS: u64 = 0x8000_0001 << 16;
        match self.left {
            4 if self.recent & MASK != SUCCESS => self.ignore(),
            4 => {
                self.id = (self.recent >> 48) as u16;
                self.records_left = MAX_RECORDS.min((self.recent as u16).into());
            }
            0 => {
                self.name.set_len(0);
                self.start_name(part::ASKED_NAME);
            }
            _ => {}
        }
    }

    #[inline(always)]
    fn start_name(&mut self, part: u8) {
        (self.part, self.hash, self.steps, self.label_left, self.pointer) = (part, 0, 0, 0, 0);
    }

    #[inline(always)]
    fn name_byte(&mut self, byte: u8) {
        if self.pointer != 0 {
            self.jump = (u32::from(self.pointer & !POINTER) << 8 | u32::from(byte)).max(1);
            self.pointer = 0;
            return;
        }
        let is_length = self.label_left == 0;
        if is_length && byte >= POINTER {
            self.pointer = byte;
            return;
        }
        self.hash = mix(self.hash, byte.to_ascii_lowercase().into());
        self.label_left = if is_length { byte } else { self.label_left - 1 };
        if is_length && byte == 0 {
            self.end_name();
        } else if self.part == part::ASKED_NAME && !(is_length && self.name.is_empty()) {
            self.name.push(if is_length { b'.' } else { byte });
        }
    }

    #[inline(always)]
    fn end_name(&mut self) {
        self.jump = 0;
        if self.part == part::OWNER {
            self.is_wanted = (self.hash == self.wanted).into();
            (self.part, self.left) = (part::RECORD, 10);
            return;
        }
        self.wanted = self.hash;
        if self.part == part::ALIAS {
            self.next_record();
        } else {
            (self.asked, self.part, self.left) = (self.hash, part::ASKED_TYPE, 4);
        }
    }

    /// The type, class, time to live and length.
    #[inline(always)]
    fn record(&mut self) {
        if self.left == 2 {
            self.kind = (self.recent >> 48) as u16;
            // RFC 2181: one with the top bit set counts as zero.
            self.ttl = (self.recent as i32).max(0) as u32;
        } else if self.left == 0 {
            self.left = (self.recent as u16).into();
            if self.left == 0 {
                self.next_record();
            } else if self.is_wanted != 0 && self.kind == TYPE_CNAME {
                self.start_name(part::ALIAS);
            } else {
                let is_address = matches!((self.kind, self.left), (TYPE_A, 4) | (TYPE_AAAA, 16));
                self.is_wanted &= u8::from(is_address && self.kind == self.asked_kind);
                self.part = part::DATA;
            }
        }
    }

    #[inline(always)]
    fn end_data(&mut self) -> Step {
        self.next_record();
        self.address.low = self.recent;
        if self.kind == TYPE_A {
            self.address = Key::ipv4(self.recent as u32);
        }
        if self.is_wanted == 0 { Step::More } else { Step::Address }
    }

    #[inline(always)]
    fn next_record(&mut self) {
        if self.records_left == 0 {
            return self.ignore();
        }
        self.records_left -= 1;
        self.start_name(part::OWNER);
    }
}
