//! A credential comes in a file, as a command line is there for all to read.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use firewall_policy::decode_text;

const MAX_BYTES: u64 = 16 << 10;

pub fn read(path: &Path) -> Result<String> {
    let read = || {
        let mut bytes = Vec::new();
        File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() as u64 <= MAX_BYTES, "it is larger than {MAX_BYTES} bytes");
        let text = decode_text(&bytes).0.trim().to_owned();
        ensure!(text.lines().count() == 1, "it must have one line");
        Ok(text)
    };
    read().with_context(|| format!("cannot use the credential in {}", path.display()))
}
