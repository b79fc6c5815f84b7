//! The datagram that opens a QUIC connection (RFC 9000, 9369). Its server name is encrypted.

/// Servers drop a shorter one.
pub const MIN_OPENING_BYTES: u32 = 1200;

/// Whether a datagram that starts so has a long header, of a version that servers speak.
#[inline(always)]
pub const fn has_long_header(start: [u8; 5]) -> bool {
    let [flags, version @ ..] = start;
    flags & 0x80 != 0
        && matches!(
            u32::from_be_bytes(version),
            // The two standards, their drafts, and Google's and Meta's own.
            1 | 0x6b33_43cf
                | 0x709a_50c4
                | 0xff00_0000..=0xff00_00ff
                | 0x5130_0000..=0x5130_ffff
                | 0x5430_0000..=0x5430_ffff
                | 0xface_b000..=0xface_b0ff
        )
}
