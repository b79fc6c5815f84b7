//! A DNS question (RFC 1035, 6891, 7873), read strictly: a run may tell its resolver one name, and
//! has no field to put anything else in.

use bytemuck::{Pod, Zeroable};

use super::frame::{Frame, HEADER_BYTES, mix, tag};
use crate::name::{Name, is_label_byte};

const MAX_LABEL_BYTES: u8 = 63;
const RECURSION_DESIRED: u8 = 0x01;
const DNSSEC_FLAGS: u8 = 0x30;
const DNSSEC_OK: u8 = 0x80;
const CLASS_INTERNET: u8 = 1;
const TYPE_OPT: u8 = 41;
const OPT_BYTES: u32 = 11;
const OPTION_COOKIE: u8 = 10;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    More,
    /// [`Question::name`] is whole.
    Named,
    /// The question is whole, and has its [`Question::tag`].
    Asked,
    NotDns,
}

/// Zeros are the start of a TCP stream.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Question {
    pub name: Name,
    hash: u64,
    frame: Frame,
    /// The offset of the byte after the name; 0 until that is known.
    tail: u32,
    id: u16,
    kind: u16,
    label_left: u8,
    has_opt: u8,
    reserved: [u8; 2],
}

impl Question {
    #[inline(always)]
    pub const fn start_datagram(&mut self, len: u32) {
        self.frame = Frame::datagram(len);
    }

    #[inline(always)]
    pub const fn tag(&self) -> u32 {
        tag(self.hash, self.id, self.kind)
    }

    #[inline(always)]
    pub fn feed(&mut self, byte: u8) -> Step {
        let Some(at) = self.frame.advance(byte) else { return Step::More };
        let is_last = self.frame.left() == 0;
        let (is_sound, step) = if at < HEADER_BYTES {
            (self.header(at, byte) && !is_last, Step::More)
        } else if self.tail == 0 {
            let is_sound = self.name_byte(at, byte) && !is_last;
            (is_sound, if self.tail == 0 { Step::More } else { Step::Named })
        } else {
            let at = at.wrapping_sub(self.tail);
            (self.after_name(at, byte), if is_last { Step::Asked } else { Step::More })
        };
        if is_sound { step } else { Step::NotDns }
    }

    #[inline(always)]
    fn header(&mut self, at: u32, byte: u8) -> bool {
        match at {
            0 | 1 => {
                self.id = self.id << 8 | u16::from(byte);
                (self.hash, self.tail, self.label_left) = (0, 0, 0);
                self.name.set_len(0);
                true
            }
            2 => byte & !RECURSION_DESIRED == 0,
            3 => byte & !DNSSEC_FLAGS == 0,
            // One question, and no record but perhaps one for EDNS.
            5 => byte == 1,
            11 => {
                self.has_opt = byte;
                byte <= 1
            }
            _ => byte == 0,
        }
    }

    #[inline(always)]
    fn name_byte(&mut self, at: u32, byte: u8) -> bool {
        self.hash = mix(self.hash, byte.to_ascii_lowercase().into());
        if self.label_left > 0 {
            self.label_left -= 1;
            return is_label_byte(byte) && self.name.push(byte);
        }
        self.label_left = byte;
        if byte == 0 {
            self.tail = at + 1;
            return true;
        }
        byte <= MAX_LABEL_BYTES && (self.name.is_empty() || self.name.push(b'.'))
    }

    /// The type and class, then an OPT record whose only option may be a cookie.
    #[inline(always)]
    fn after_name(&mut self, at: u32, byte: u8) -> bool {
        let left = self.frame.left();
        match at {
            0 | 1 => {
                self.kind = self.kind << 8 | u16::from(byte);
                left > 1
            }
            3 if self.has_opt == 0 => byte == CLASS_INTERNET && left == 0,
            3 => byte == CLASS_INTERNET && left >= OPT_BYTES,
            6 => byte == TYPE_OPT,
            // The largest answer that the client takes.
            7 | 8 => true,
            11 => byte & !DNSSEC_OK == 0,
            14 => u32::from(byte) == left && matches!(byte, 0 | 12..=44),
            16 => byte == OPTION_COOKIE,
            18 => u32::from(byte) == left,
            19.. => true,
            _ => byte == 0,
        }
    }
}
