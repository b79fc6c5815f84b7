//! The host in an HTTP/1 request (RFC 9112): that of an absolute target, and each `Host` header.
//! It reads as leniently as servers do, so that no spelling passes for another protocol.

use bytemuck::{Pod, Zeroable};

use super::greeting::Sign;

/// Where in the request the next byte is.
mod place {
    pub const START: u8 = 0;
    pub const METHOD: u8 = 1;
    pub const BEFORE_TARGET: u8 = 2;
    pub const SCHEME: u8 = 3;
    pub const AUTHORITY: u8 = 4;
    pub const AUTHORITY_PORT: u8 = 5;
    pub const FIRST_LINE: u8 = 6;
    pub const FIELD_NAME: u8 = 7;
    pub const BEFORE_HOST: u8 = 8;
    pub const HOST: u8 = 9;
    pub const HOST_PORT: u8 = 10;
    pub const OTHER_FIELD: u8 = 11;
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Http {
    /// The last bytes, in lower case.
    recent: u64,
    /// The last bytes of a field's name.
    field: u64,

    place: u8,
    has_version: u8,
    reserved: [u8; 6],
}

impl Http {
    #[inline(always)]
    pub const fn is_certain(&self) -> bool {
        self.has_version != 0
    }

    #[inline(always)]
    pub fn feed(&mut self, byte: u8) -> Sign {
        let byte = if byte == b'\t' { b' ' } else { byte.to_ascii_lowercase() };
        let follows_return = self.recent as u8 == b'\r';
        self.recent = self.recent << 8 | u64::from(byte);
        if self.place < place::FIELD_NAME {
            self.request_line(byte)
        } else if follows_return && byte != b'\n' {
            Sign::Unreadable
        } else {
            self.field(byte)
        }
    }

    #[inline(always)]
    const fn ends_with<const N: usize>(&self, text: &[u8; N]) -> bool {
        self.recent & u64::MAX >> (64 - 8 * N) == number(text)
    }

    #[inline(always)]
    fn request_line(&mut self, byte: u8) -> Sign {
        match (self.place, byte) {
            (place::START, b'\r' | b'\n' | b' ') | (place::BEFORE_TARGET, b' ') => Sign::Nothing,
            (place::METHOD, b' ') => self.go(place::BEFORE_TARGET, Sign::Nothing),
            (place::START | place::METHOD, b'!'..=b'~') => self.go(place::METHOD, Sign::Nothing),
            (place::START | place::METHOD, _) => Sign::OtherProtocol,

            // An address in brackets is no name.
            (place::AUTHORITY, b'[') => self.go(place::FIRST_LINE, Sign::Nothing),
            (place::AUTHORITY, b':') => self.go(place::AUTHORITY_PORT, Sign::NameEnd),
            (place::AUTHORITY, b'/' | b'?' | b' ') => self.go(place::FIRST_LINE, Sign::NameEnd),
            (place::AUTHORITY, _) => Sign::NameByte,
            (place::AUTHORITY_PORT, b'0'..=b'9') => Sign::Nothing,
            (place::AUTHORITY_PORT, b'/' | b'?' | b' ') => {
                self.go(place::FIRST_LINE, Sign::Nothing)
            }
            (place::AUTHORITY_PORT, _) => Sign::Unreadable,

            (_, b'\n') if self.has_version == 0 => Sign::OtherProtocol,
            (_, b'\n') => self.go(place::FIELD_NAME, Sign::Nothing),
            (place::BEFORE_TARGET, b'a'..=b'z') => self.go(place::SCHEME, Sign::Nothing),
            (place::SCHEME, b'/') if self.ends_with(b"://") => {
                self.go(place::AUTHORITY, Sign::Nothing)
            }
            (place::SCHEME, b'!'..) => Sign::Nothing,
            _ => {
                self.has_version |= u8::from(self.ends_with(b"http/"));
                self.go(place::FIRST_LINE, Sign::Nothing)
            }
        }
    }

    #[inline(always)]
    fn field(&mut self, byte: u8) -> Sign {
        match (self.place, byte) {
            (place::FIELD_NAME, b'\n') if self.field == 0 => Sign::End,
            (_, b'\n') => {
                self.field = 0;
                let sign = if self.place == place::HOST { Sign::NameEnd } else { Sign::Nothing };
                self.go(place::FIELD_NAME, sign)
            }
            (place::FIELD_NAME, b':') if self.field == number(b"host") => {
                self.go(place::BEFORE_HOST, Sign::Nothing)
            }
            (place::FIELD_NAME, b':') | (place::BEFORE_HOST, b'[') => {
                self.go(place::OTHER_FIELD, Sign::Nothing)
            }
            (place::HOST, b':' | b' ' | b'\r') => self.go(place::HOST_PORT, Sign::NameEnd),
            (_, b' ' | b'\r') | (place::HOST_PORT, b'0'..=b'9') => Sign::Nothing,
            (place::FIELD_NAME, _) => {
                // Never 0, which is an empty line.
                self.field = self.field << 8 | u64::from(byte.max(1));
                Sign::Nothing
            }
            (place::BEFORE_HOST | place::HOST, _) => self.go(place::HOST, Sign::NameByte),
            (place::HOST_PORT, _) => Sign::Unreadable,
            _ => Sign::Nothing,
        }
    }

    #[inline(always)]
    const fn go(&mut self, place: u8, sign: Sign) -> Sign {
        self.place = place;
        sign
    }
}

#[inline(always)]
const fn number<const N: usize>(text: &[u8; N]) -> u64 {
    let mut padded = [0; 8];
    padded.split_at_mut(8 - N).1.copy_from_slice(text);
    u64::from_be_bytes(padded)
}
