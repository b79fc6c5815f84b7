//! Writes to the terminal. Other people's text passes through here, and stays text.

use std::io::{self, Write};

use anyhow::Result;
use firewall_policy::printable;
use serde::Serialize;

/// One line on stderr, in one write, so that it is not torn by the command's own output.
pub fn note(message: &str) {
    let _ = io::stderr().write_all(format!("skillwall: {}\n", printable(message)).as_bytes());
}

pub fn line(text: &str) -> Result<()> {
    Ok(writeln!(io::stdout(), "{}", printable(text.trim_end()))?)
}

/// JSON escapes only the oldest control characters; a terminal obeys more.
pub fn json(value: &impl Serialize) -> Result<()> {
    let mut text = String::new();
    for character in serde_json::to_string(value)?.chars() {
        if character.is_ascii_graphic()
            || printable(character.encode_utf8(&mut [0; 4])).chars().count() == 1
        {
            text.push(character);
        } else {
            text.extend(
                character.encode_utf16(&mut [0; 2]).iter().map(|unit| format!("\\u{unit:04x}")),
            );
        }
    }
    Ok(writeln!(io::stdout(), "{text}")?)
}

/// Rows with their columns aligned.
pub fn table<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> Result<()> {
    let rows: Vec<_> =
        rows.into_iter().map(|row| row.map(|cell| printable(&cell).into_owned())).collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
    });
    for row in &rows {
        let padding = |(cell, width): (&String, usize)| {
            cell.clone() + &" ".repeat(width + 2 - cell.chars().count())
        };
        line(&row.iter().zip(widths).map(padding).collect::<String>())?;
    }
    Ok(())
}

/// A table with a row for each item, and nothing at all for none.
pub fn list<T, const N: usize>(
    head: [&str; N],
    items: Vec<T>,
    row: fn(T) -> [String; N],
) -> Result<()> {
    let head = (!items.is_empty()).then(|| head.map(str::to_owned));
    table(head.into_iter().chain(items.into_iter().map(row)))
}

/// A cell for a value that may be missing.
pub fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or_else(|| "-".to_owned(), |value| value.to_string())
}
