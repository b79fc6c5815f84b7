//! The only module that knows serde_yaml. It gives a tree that keeps what serde drops: repeated
//! keys, the spelling of numbers, and where each node is.

use std::borrow::Cow;
use std::cell::Cell;
use std::fmt;

use serde::de::{self, DeserializeSeed, MapAccess, SeqAccess, Visitor};

use super::text::File;
use crate::diagnostic::Diagnostic;
use crate::limits::{FILE_BYTES, YAML_NODES};

/// Far more than any policy has. The parser takes quadratic time in it.
const MAX_OPEN_BRACKETS: usize = 1000;

#[derive(Debug)]
pub struct Node<'a> {
    pub offset: usize,
    pub kind: Kind<'a>,
}

#[derive(Debug)]
pub enum Kind<'a> {
    Null,
    Scalar(Cow<'a, str>),
    List(Vec<Node<'a>>),
    Map(Vec<(Node<'a>, Node<'a>)>),
}

/// `None` if the file holds nothing.
pub fn parse(file: &File) -> Result<Option<Node<'_>>, Diagnostic> {
    check_size(file)?;
    let reader = Reader {
        text: &file.text,
        cursor: Cell::new(0),
        // Aliases may repeat a file's content, but not multiply it without end.
        nodes_left: Cell::new(YAML_NODES.min(500_000 + 10 * file.text.len())),
        bytes_left: Cell::new(2 * FILE_BYTES),
    };
    let mut root = None;
    for document in serde_yaml::Deserializer::from_str(&file.text) {
        let node = reader.deserialize(document).map_err(|error| explain(file, &error))?;
        if matches!(node.kind, Kind::Null) {
            continue;
        }
        let offset = node.offset;
        if root.replace(node).is_some() {
            let message = "a second YAML document; put it in a file of its own";
            return Err(file.place(offset).says(message));
        }
    }
    Ok(root)
}

pub fn write(document: &impl serde::Serialize) -> Result<String, String> {
    serde_yaml::to_string(document).map_err(|error| error.to_string())
}

/// The parser reads a whole document before it shows us any of it, so look first.
fn check_size(file: &File) -> Result<(), Diagnostic> {
    let (mut open, mut items, mut previous, mut quote) = (0_usize, 0, 0, None);
    for (offset, byte) in file.text.bytes().enumerate() {
        match byte {
            b'\n' => quote = None,
            _ if quote == Some(byte) && previous != b'\\' => quote = None,
            b'"' | b'\'' if quote.is_none() && b" [{,:'".contains(&previous) => quote = Some(byte),
            b'[' | b'{' if quote.is_none() => open += 1,
            b']' | b'}' if quote.is_none() => open = open.saturating_sub(1),
            b',' => items += 1,
            b' ' if matches!(previous, b'-' | b':') => items += 1,
            _ => {}
        }
        previous = byte;
        if open > MAX_OPEN_BRACKETS {
            let message = format!("nested too deeply: over {MAX_OPEN_BRACKETS} open brackets");
            return Err(file.place(offset).says(message));
        }
        if items > YAML_NODES {
            let message = format!("the file has more than the limit of {YAML_NODES} values");
            return Err(file.place(offset).says(message));
        }
    }
    Ok(())
}

const ALIAS_BOMB: &str = "aliases expand the file past the limit on its size";

fn explain(file: &File, error: &serde_yaml::Error) -> Diagnostic {
    let mut place = file.place(0);
    let mut message = error.to_string();
    let mut rest_of_line = "";
    if let Some(location) = error.location() {
        (place.line, place.column) = (location.line(), location.column());
        message =
            message.replacen(&format!(" at line {} column {}", place.line, place.column), "", 1);
        rest_of_line = file.text.lines().nth(place.line.saturating_sub(1)).unwrap_or_default();
    }
    if message.contains(ALIAS_BOMB) || message.contains("repetition limit") {
        return place.says(ALIAS_BOMB);
    }
    let hint = if rest_of_line.starts_with('\t') && place.column == 1 {
        "; indent with spaces, not tabs"
    } else if file.text.contains('\u{a0}') {
        "; the file has a no-break space (U+00A0), which YAML does not take for a space"
    } else if rest_of_line.contains('*') || rest_of_line.contains("::") {
        "; put globs and IPv6 addresses in quotes"
    } else if message.contains("unknown escape") {
        "; put a regex in single quotes"
    } else {
        ""
    };
    place.says(format!("invalid YAML: {message}{hint}"))
}

/// serde passes no positions. But most strings arrive as slices of the text, which gives theirs,
/// and any other node is the next token after the last such string.
struct Reader<'a> {
    text: &'a str,
    cursor: Cell<usize>,
    nodes_left: Cell<usize>,
    bytes_left: Cell<usize>,
}

impl<'a> Reader<'a> {
    fn node<E: de::Error>(&self, offset: usize, kind: Kind<'a>) -> Result<Node<'a>, E> {
        let bytes = if let Kind::Scalar(text) = &kind { text.len() } else { 0 };
        for (left, used) in [(&self.nodes_left, 1), (&self.bytes_left, bytes)] {
            left.set(left.get().checked_sub(used).ok_or_else(|| E::custom(ALIAS_BOMB))?);
        }
        Ok(Node { offset, kind })
    }

    fn next_token(&self) -> usize {
        let mut rest = &self.text[self.cursor.get()..];
        // Bounded, as a long list of escaped strings would search from the same place each time.
        for _ in 0..256 {
            rest = match rest.as_bytes() {
                [b'#', ..] => rest.split_once('\n').map_or("", |(_, rest)| rest),
                [b'-', b' ' | b'\n', ..] => &rest[1..],
                [byte, ..] if b" \t\n:,[]{}\"'".contains(byte) => &rest[1..],
                _ => break,
            };
        }
        self.text.len() - rest.len()
    }

    /// A number or a boolean, as it was spelled: `id: 1.10` is not `id: 1.1`.
    fn plain<T, E>(&self, value: T) -> Result<Node<'a>, E>
    where
        T: fmt::Display + PartialEq + de::DeserializeOwned,
        E: de::Error,
    {
        let offset = self.next_token();
        let rest = &self.text[offset..];
        let token = rest.split([' ', '\t', '\n', ',', ']', '}']).next().unwrap_or(rest);
        let shown = value.to_string();
        if token == shown || serde_yaml::from_str(token).is_ok_and(|read: T| read == value) {
            self.cursor.set(offset + token.len());
            return self.node(offset, Kind::Scalar(token.into()));
        }
        self.node(offset, Kind::Scalar(shown.into()))
    }
}

impl<'a> DeserializeSeed<'a> for &Reader<'a> {
    type Value = Node<'a>;

    fn deserialize<D: de::Deserializer<'a>>(self, deserializer: D) -> Result<Node<'a>, D::Error> {
        deserializer.deserialize_any(self)
    }
}

macro_rules! visit_plain {
    ($($method:ident($type:ty)),+) => {
        $(fn $method<E: de::Error>(self, value: $type) -> Result<Node<'a>, E> {
            self.plain(value)
        })+
    };
}

impl<'a> Visitor<'a> for &Reader<'a> {
    type Value = Node<'a>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value with no YAML tag (quote a value that starts with \"!\")")
    }

    visit_plain!(
        visit_bool(bool),
        visit_i64(i64),
        visit_u64(u64),
        visit_i128(i128),
        visit_u128(u128),
        visit_f64(f64)
    );

    fn visit_borrowed_str<E: de::Error>(self, text: &'a str) -> Result<Node<'a>, E> {
        let offset = (text.as_ptr() as usize).wrapping_sub(self.text.as_ptr() as usize);
        if self.text.get(offset..offset.saturating_add(text.len())).is_none() {
            return self.visit_str(text);
        }
        self.cursor.set(offset + text.len());
        self.node(offset, Kind::Scalar(text.into()))
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Node<'a>, E> {
        self.node(self.next_token(), Kind::Scalar(text.to_owned().into()))
    }

    fn visit_unit<E: de::Error>(self) -> Result<Node<'a>, E> {
        self.node(self.cursor.get(), Kind::Null)
    }

    fn visit_none<E: de::Error>(self) -> Result<Node<'a>, E> {
        self.visit_unit()
    }

    fn visit_seq<A: SeqAccess<'a>>(self, mut access: A) -> Result<Node<'a>, A::Error> {
        let offset = self.cursor.get();
        let mut items = Vec::new();
        while let Some(item) = access.next_element_seed(self)? {
            items.push(item);
        }
        self.node(items.first().map_or(offset, |item| item.offset), Kind::List(items))
    }

    fn visit_map<A: MapAccess<'a>>(self, mut access: A) -> Result<Node<'a>, A::Error> {
        let offset = self.cursor.get();
        let mut entries = Vec::new();
        while let Some(entry) = access.next_entry_seed(self, self)? {
            entries.push(entry);
        }
        self.node(entries.first().map_or(offset, |(key, _)| key.offset), Kind::Map(entries))
    }
}
