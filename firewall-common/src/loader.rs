//! Tells the dynamic loader by its file name. Run as a program, it maps and starts any other file
//! with no second exec, so what it will run is unknown.

/// How many bytes of a name [`is_loader`] looks at.
pub const PREFIX_BYTES: usize = 8;

/// `prefix` is the start of a file name, padded with anything after a zero.
#[inline(always)]
pub const fn is_loader(prefix: [u8; PREFIX_BYTES]) -> bool {
    let name = u64::from_le_bytes(prefix);
    starts_with(name, b"ld-linux")
        || starts_with(name, b"ld-musl-")
        || starts_with(name, b"ld-2.")
        || starts_with(name, b"ld.so")
        || starts_with(name, b"ld64.so")
        // musl's loader is a link to its C library.
        || starts_with(name, b"libc.so\0")
}

#[inline(always)]
const fn starts_with<const N: usize>(name: u64, prefix: &[u8; N]) -> bool {
    let mut padded = [0; PREFIX_BYTES];
    padded.split_at_mut(N).0.copy_from_slice(prefix);
    name & (u64::MAX >> (64 - 8 * N)) == u64::from_le_bytes(padded)
}

#[cfg(test)]
mod tests {
    use super::is_loader;

    #[test]
    fn loaders_are_told_from_linkers() {
        for name in [b"ld-linux", b"ld-musl-", b"ld-2.31.", b"ld.so\0xx", b"libc.so\0"] {
            assert!(is_loader(*name));
        }
        for name in [b"ld\0-linu", b"ld.gold\0", b"ldd\0\0\0\0\0", b"ld-new\0\0"] {
            assert!(!is_loader(*name));
        }
    }
}
