//! A file as an editor saved it, turned into plain text.

use std::sync::Arc;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use regex::bytes::{Captures, Regex};
use serde::de::IgnoredAny;

use super::Source;
use crate::diagnostic::{Diagnostic, Place};

pub struct File {
    name: Arc<str>,
    /// With `\n` alone as the line ending.
    pub text: String,
    line_starts: Vec<u32>,
}

/// The text with `\n` alone as its line ending, and the name of its encoding if it breaks that.
pub fn decode_text(bytes: &[u8]) -> (String, Option<&'static str>) {
    let (encoding, bom) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        // These files start with an ASCII character, which gives UTF-16 away.
        [0, 1..=255, ..] => (UTF_16BE, 0),
        [1..=255, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let (text, is_malformed) = encoding.decode_without_bom_handling(&bytes[bom..]);
    (text.replace("\r\n", "\n").replace('\r', "\n"), is_malformed.then(|| encoding.name()))
}

impl File {
    pub fn decode(source: &Source) -> Result<Self, Diagnostic> {
        let (text, broken) = decode_text(&source.bytes);
        let text = join_surrogates(text);
        let line_ends = text.match_indices('\n').map(|(offset, _)| offset as u32 + 1);
        let line_starts = std::iter::once(0).chain(line_ends).collect();
        let file = Self { name: source.name.as_str().into(), text, line_starts };

        match file
            .text
            .find(|c| c == '\0' || (broken.is_some() && c == char::REPLACEMENT_CHARACTER))
        {
            None => Ok(file),
            Some(offset) => Err(file.place(offset).says(format!(
                "the file is not valid {} text; save it as UTF-8",
                broken.unwrap_or("UTF-8")
            ))),
        }
    }

    /// The column counts bytes.
    pub fn place(&self, offset: usize) -> Place {
        let line = self.line_starts.partition_point(|&start| start as usize <= offset);
        let column = offset - self.line_starts[line - 1] as usize + 1;
        Place { file: self.name.clone(), line, column }
    }
}

/// JSON is YAML, but for one thing: it escapes an emoji as two halves, which YAML refuses.
fn join_surrogates(text: String) -> String {
    let has_halves = text.contains(r"\ud") || text.contains(r"\uD");
    if !has_halves || serde_json::from_str::<IgnoredAny>(&text).is_err() {
        return text;
    }
    // An escaped backslash matches too, so that what follows it is not taken for an escape.
    let escape = Regex::new(r"(?-u)\\\\|\\u[dD][89abAB]..\\u....").expect("a test compiles it");
    let joined = escape.replace_all(text.as_bytes(), |found: &Captures<'_>| {
        match serde_json::from_slice::<char>(&[b"\"", &found[0], b"\""].concat()) {
            Ok(character) if character != '\\' => character.to_string().into_bytes(),
            _ => found[0].to_vec(),
        }
    });
    String::from_utf8_lossy(&joined).into_owned()
}
