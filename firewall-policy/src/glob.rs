//! Globs, translated to the source of a byte regex.

/// The characters that make an entry a pattern.
const SPECIAL: [char; 5] = ['*', '?', '[', '{', '\\'];

pub fn is_literal(glob: &str) -> bool {
    !glob.contains(SPECIAL)
}

/// The glob that matches exactly `text`.
pub fn escape(text: &str) -> String {
    text.chars().flat_map(|c| SPECIAL.contains(&c).then_some('\\').into_iter().chain([c])).collect()
}

/// Splits an absolute glob into the directories before its first pattern, and the rest from the
/// slash on.
pub fn split_literal_directory(glob: &str) -> (&str, &str) {
    let literal = &glob[..glob.find(SPECIAL).unwrap_or(glob.len())];
    glob.split_at(literal.rfind('/').unwrap_or(0))
}

/// The globs that one with braces stands for. `None` if they are more than `limit`.
pub fn expand(glob: &str, limit: usize) -> Option<Vec<String>> {
    let (mut pending, mut expanded) = (vec![glob.to_owned()], Vec::new());
    while let Some(glob) = pending.pop() {
        match first_braces(&glob)[..] {
            ref marks @ [open, .., close] => pending.extend(marks.windows(2).map(|around| {
                [&glob[..open], &glob[around[0] + 1..around[1]], &glob[close + 1..]].concat()
            })),
            _ => expanded.push(glob),
        }
        if pending.len() + expanded.len() > limit {
            return None;
        }
    }
    Some(expanded)
}

/// Where the first `{`, its commas and its `}` are.
fn first_braces(glob: &str) -> Vec<usize> {
    let (mut marks, mut depth, mut skip_to) = (Vec::new(), 0, 0);
    for (at, byte) in glob.bytes().enumerate() {
        match byte {
            _ if at < skip_to => {}
            b'\\' => skip_to = at + 2,
            b'[' => {
                let after = translate_class(&glob[at + 1..], &mut String::new());
                skip_to = glob.len() - after.map_or(0, str::len);
            }
            b'{' => {
                depth += 1;
                marks.extend((depth == 1).then_some(at));
            }
            b',' if depth == 1 => marks.push(at),
            b'}' if depth == 1 => return [marks, vec![at]].concat(),
            b'}' if depth > 1 => depth -= 1,
            _ => {}
        }
    }
    Vec::new()
}

/// An unanchored regex. `*` and `?` stay within a directory, `**` crosses, and `**/` may be nothing.
pub fn translate(glob: &str) -> Result<String, &'static str> {
    let mut regex = String::new();
    let mut open_braces = 0_usize;
    let mut rest = glob;
    while let Some(character) = rest.chars().next() {
        let starts_name =
            rest.len() == glob.len() || glob[..glob.len() - rest.len()].ends_with('/');
        rest = &rest[character.len_utf8()..];
        match character {
            '*' if starts_name && rest.starts_with("*/") => {
                rest = &rest[2..];
                regex.push_str("(?:.*/)?");
            }
            '*' if rest.starts_with('*') => {
                rest = rest.trim_start_matches('*');
                regex.push_str(".*");
            }
            '*' => regex.push_str("[^/]*"),
            '?' => regex.push_str("(?u:[^/])"),
            '[' => rest = translate_class(rest, &mut regex)?,
            '{' => {
                open_braces += 1;
                regex.push_str("(?:");
            }
            ',' if open_braces > 0 => regex.push('|'),
            '}' if open_braces > 0 => {
                open_braces -= 1;
                regex.push(')');
            }
            '\\' => {
                let escaped = rest.chars().next().ok_or("it ends in a backslash")?;
                rest = &rest[escaped.len_utf8()..];
                push_literal(escaped, &mut regex);
            }
            _ => push_literal(character, &mut regex),
        }
    }
    if open_braces > 0 { Err("a \"{\" is not closed") } else { Ok(regex) }
}

/// Takes the text after a `[`, and returns the text after its `]`.
fn translate_class<'a>(rest: &'a str, regex: &mut String) -> Result<&'a str, &'static str> {
    let members = rest.strip_prefix(['!', '^']).unwrap_or(rest);
    let (end, _) = (members.char_indices().skip(1).find(|&(_, character)| character == ']'))
        .ok_or("a \"[\" is not closed")?;
    if members[..end].contains("[:") {
        return Err("classes such as [:digit:] are not supported; write a range");
    }
    regex.push_str(if members.len() < rest.len() { "(?u:[[^" } else { "(?u:[[" });
    for (index, member) in members[..end].char_indices() {
        if member == '-' && index > 0 && index + 1 < end {
            regex.push('-');
        } else {
            push_literal(member, regex);
        }
    }
    regex.push_str("]&&[^/]])");
    Ok(&members[end + 1..])
}

fn push_literal(character: char, regex: &mut String) {
    regex_syntax::escape_into(character.encode_utf8(&mut [0; 4]), regex);
}
