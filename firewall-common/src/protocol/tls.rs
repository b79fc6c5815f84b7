//! The server name in a ClientHello (RFC 8446, 6066), which may span any number of records.

use bytemuck::{Pod, Zeroable};

use super::greeting::Sign;

const CHANGE_CIPHER_SPEC: u8 = 20;
const ALERT: u8 = 21;
const HANDSHAKE: u8 = 22;
const RECORD_HEADER_BYTES: u8 = 5;
const CLIENT_HELLO: u8 = 1;
const VERSION_AND_RANDOM_BYTES: u32 = 34;
const SERVER_NAME: u32 = 0;
const ENCRYPTED_CLIENT_HELLO: u32 = 0xfe0d;
const ENCRYPTED_SERVER_NAME: u32 = 0xffce;

/// The field that comes next.
mod field {
    pub const HEADER: u8 = 0;
    pub const SESSION: u8 = 1;
    pub const CIPHERS: u8 = 2;
    pub const COMPRESSION: u8 = 3;
    pub const EXTENSIONS: u8 = 4;
    pub const EXTENSION: u8 = 5;
    pub const NAME_LIST: u8 = 6;
    pub const NAME: u8 = 7;
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Tls {
    /// The last bytes of a record's header.
    header: u64,
    /// The last bytes of the hello.
    recent: u64,
    record_left: u32,
    hello_left: u32,
    /// Bytes to pass over before the next field.
    skip: u32,
    /// Of the extension that has the name.
    extension_len: u32,
    field_left: u32,
    field: u8,
    header_read: u8,
    is_certain: u8,
    reserved: u8,
}

impl Tls {
    #[inline(always)]
    pub const fn may_start_with(byte: u8) -> bool {
        matches!(byte, CHANGE_CIPHER_SPEC..=HANDSHAKE | 0x80..)
    }

    #[inline(always)]
    pub fn feed(&mut self, byte: u8) -> Sign {
        if self.header_read < RECORD_HEADER_BYTES {
            self.header = self.header << 8 | u64::from(byte);
            self.header_read += 1;
            self.record_left = (self.header as u16).into();
            return Sign::Nothing;
        }
        if self.is_certain == 0 {
            if let Some(sign) = self.other_opening(byte) {
                return sign;
            }
            (self.is_certain, self.field_left) = (1, 4);
        }
        if (self.header >> 32) as u8 != HANDSHAKE || self.record_left == 0 {
            return Sign::Unreadable;
        }
        self.record_left -= 1;
        if self.record_left == 0 {
            self.header_read = 0;
        }
        self.hello_byte(byte)
    }

    /// `None` for a hello. Servers are lax about the version and some skip a leading record, while
    /// other protocols can start with these bytes by chance.
    #[inline(always)]
    fn other_opening(&self, first: u8) -> Option<Sign> {
        let (kind, major) = ((self.header >> 32) as u8, (self.header >> 24) as u8);
        let is_ssl2_hello = kind >= 0x80 && (self.header >> 8) as u16 == 0x0103;
        Some(match (kind, major, self.record_left) {
            (HANDSHAKE, ..16, 1..) if first == CLIENT_HELLO => return None,
            (HANDSHAKE, 3, _) | (ALERT, ..16, 2) | (CHANGE_CIPHER_SPEC, ..16, 1) => {
                Sign::Unreadable
            }
            _ if is_ssl2_hello => Sign::End,
            _ => Sign::OtherProtocol,
        })
    }

    #[inline(always)]
    fn hello_byte(&mut self, byte: u8) -> Sign {
        self.hello_left = self.hello_left.wrapping_sub(1);
        let mut sign = Sign::Nothing;
        if self.skip > 0 {
            self.skip -= 1;
        } else {
            self.recent = self.recent << 8 | u64::from(byte);
            self.field_left = self.field_left.wrapping_sub(1);
            if self.field_left == 0 {
                sign = self.end_field();
            } else if self.field == field::NAME {
                sign = Sign::NameByte;
            }
        }
        match sign {
            _ if self.hello_left != 0 || self.field == field::HEADER => sign,
            Sign::LastNameByte => Sign::FinalByte,
            Sign::Nothing if self.skip == 0 && self.field < field::NAME_LIST => Sign::End,
            _ => Sign::Unreadable,
        }
    }

    #[inline(always)]
    fn end_field(&mut self) -> Sign {
        let (byte, word) = (self.recent as u8 as u32, self.recent as u16 as u32);
        let before = (self.recent >> 16) as u16 as u32;
        match self.field {
            field::HEADER => {
                self.hello_left = self.recent as u32 & 0xff_ffff;
                self.expect(VERSION_AND_RANDOM_BYTES, field::SESSION, 1)
            }
            field::SESSION => self.expect(byte, field::CIPHERS, 2),
            field::CIPHERS => self.expect(word, field::COMPRESSION, 1),
            field::COMPRESSION => self.expect(byte, field::EXTENSIONS, 2),
            field::EXTENSIONS if word == self.hello_left => self.expect(0, field::EXTENSION, 4),
            field::EXTENSION => match before {
                ENCRYPTED_CLIENT_HELLO | ENCRYPTED_SERVER_NAME => Sign::Unreadable,
                SERVER_NAME => {
                    self.extension_len = word;
                    self.expect(0, field::NAME_LIST, 5)
                }
                _ => self.expect(word, field::EXTENSION, 4),
            },
            // The list must be one host name, and fill the extension.
            field::NAME_LIST
                if word > 0
                    && self.extension_len == word + 5
                    && (self.recent >> 16) as u32 & 0xff_ffff == (word + 3) << 8 =>
            {
                self.expect(0, field::NAME, word)
            }
            field::NAME => {
                self.expect(0, field::EXTENSION, 4);
                Sign::LastNameByte
            }
            _ => Sign::Unreadable,
        }
    }

    #[inline(always)]
    const fn expect(&mut self, skip: u32, field: u8, len: u32) -> Sign {
        (self.skip, self.field, self.field_left) = (skip, field, len);
        Sign::Nothing
    }
}
