//! The first bytes that a client sends on a TCP connection, and the host that they ask for.

use bytemuck::{Pod, Zeroable};

use super::http::Http;
use super::tls::Tls;
use crate::byte_enum;
use crate::name::{MAX_NAME_BYTES, Name, is_label_byte};

/// No server reads a longer one.
const MAX_BYTES: u32 = 128 << 10;

byte_enum! {
    /// What a greeting says about the host.
    Claim else Hidden {
        /// Nothing so far, or it is another protocol.
        None = 0 "none",
        Name = 1 "name",
        /// TLS or HTTP that asks for no host.
        Nameless = 2 "nameless",
        /// It is encrypted, malformed or ambiguous, so it may ask for any.
        Hidden = 3 "hidden",
    }
}

/// What a byte was to the reader of a protocol.
#[derive(Clone, Copy)]
pub(super) enum Sign {
    Nothing,
    NameByte,
    /// The last byte of the name.
    LastNameByte,
    /// The last byte of the name, and of the greeting.
    FinalByte,
    /// The byte after the name.
    NameEnd,
    End,
    OtherProtocol,
    Unreadable,
}

/// Zeros are the start of a connection.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Greeting {
    pub name: Name,
    tls: Tls,
    http: Http,
    read: u32,
    /// How much of a second name has been compared with the first.
    compared: u32,
    claim: u8,
    is_over: u8,
    is_binary: u8,
    reserved: [u8; 5],
}

impl Greeting {
    #[inline(always)]
    pub const fn claim(&self) -> Claim {
        Claim::from_byte(self.claim)
    }

    /// Whether no further byte can change the claim.
    #[inline(always)]
    pub const fn is_over(&self) -> bool {
        self.is_over != 0
    }

    #[inline(always)]
    pub const fn give_up(&mut self) {
        (self.claim, self.is_over) = (Claim::Hidden as u8, 1);
    }

    /// Some servers take the end of the stream for the end of a name.
    #[inline(always)]
    pub const fn end_stream(&mut self) {
        if !self.is_over()
            && (self.compared != 0 || self.claim == Claim::None as u8 && !self.name.is_empty())
        {
            self.give_up();
        }
    }

    /// Call it until [`Self::is_over`].
    #[inline(always)]
    pub fn feed(&mut self, byte: u8) {
        if self.read == 0 {
            self.is_binary = Tls::may_start_with(byte).into();
        }
        self.read += 1;
        let sign = if self.read > MAX_BYTES {
            let is_known = self.is_binary != 0 || self.http.is_certain();
            if is_known { Sign::Unreadable } else { Sign::OtherProtocol }
        } else if self.is_binary != 0 {
            self.tls.feed(byte)
        } else {
            self.http.feed(byte)
        };
        let is_sound = match sign {
            Sign::Nothing => true,
            Sign::NameByte => self.name_byte(byte),
            Sign::LastNameByte | Sign::FinalByte => {
                self.is_over = matches!(sign, Sign::FinalByte).into();
                self.name_byte(byte) && self.end_name()
            }
            Sign::NameEnd => self.end_name(),
            Sign::End | Sign::OtherProtocol => {
                self.is_over = 1;
                if matches!(sign, Sign::End) && self.claim == Claim::None as u8 {
                    self.claim = Claim::Nameless as u8;
                }
                true
            }
            Sign::Unreadable => false,
        };
        if !is_sound {
            self.give_up();
        }
    }

    /// Servers differ in which of two names they take, so a second must equal the first.
    #[inline(always)]
    fn name_byte(&mut self, byte: u8) -> bool {
        if self.claim == Claim::None as u8 {
            let is_final_dot = byte == b'.' && self.name.len() == MAX_NAME_BYTES as u32;
            return is_final_dot || (is_label_byte(byte) || byte == b'.') && self.name.push(byte);
        }
        let (at, len) = (self.compared, self.name.len());
        self.compared += 1;
        if at < len {
            self.name.byte(at) == byte.to_ascii_lowercase()
        } else {
            at == len && byte == b'.'
        }
    }

    #[inline(always)]
    fn end_name(&mut self) -> bool {
        let len = self.name.len();
        if self.claim != Claim::None as u8 {
            return core::mem::replace(&mut self.compared, 0) >= len;
        }
        if len > 0 {
            self.name.set_len(len - u32::from(self.name.byte(len - 1) == b'.'));
            self.claim = Claim::Name as u8;
        }
        true
    }
}
