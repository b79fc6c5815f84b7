//! The YAML at the top of a Markdown file, as people really write it.

use firewall_policy::read_yaml;
use serde_json::Value;

use crate::limits::FRONTMATTER_BYTES;

/// Their values are often plain sentences that YAML would refuse, or misread.
const FREE_TEXT: [&str; 7] = [
    "description",
    "argument-hint",
    "when_to_use",
    "compatibility",
    "license",
    "summary",
    "allowed-tools",
];

pub struct Fault {
    pub line: usize,
    pub message: String,
}

/// The keys, which are null if there is no frontmatter, and the text that follows them.
pub fn read(text: &str) -> (Result<Value, Fault>, &str) {
    let start = text.len() - text.trim_start().len();
    let Some((_, rest)) = text[start..].split_once('\n').filter(|it| it.0.trim_end() == "---")
    else {
        let is_meant = text[start..]
            .lines()
            .next()
            .is_some_and(|it| it.starts_with("---") && it.contains(':'));
        let fault = Fault { line: 1, message: "its `---` must be on a line of its own".to_owned() };
        return (if is_meant { Err(fault) } else { Ok(Value::Null) }, text);
    };
    let first_line = text[..start].matches('\n').count() + 1;
    let fault =
        |line, message: &str| Fault { line: first_line + line, message: message.to_owned() };
    let mut len = 0;
    for line in rest.split_inclusive('\n') {
        if len > FRONTMATTER_BYTES {
            let message = format!("it is longer than the limit of {} KiB", FRONTMATTER_BYTES >> 10);
            return (Err(fault(0, &message)), text);
        } else if matches!(line.trim_end(), "---" | "...") {
            let keys = parse(&rest[..len]).map_err(|(line, message)| fault(line, &message));
            return (keys, &rest[len + line.len()..]);
        }
        len += line.len();
    }
    (Err(fault(0, "it has no closing `---`")), text)
}

fn parse(yaml: &str) -> Result<Value, (usize, String)> {
    match read_yaml(yaml).or_else(|fault| read_yaml(&quote_free_text(yaml)).map_err(|_| fault)) {
        Ok(keys @ (Value::Object(_) | Value::Null)) => Ok(keys),
        Ok(_) => Err((1, "it must have keys, such as `name: weather`".to_owned())),
        Err(fault) => Err((fault.place.line, fault.message)),
    }
}

/// Turns each unquoted sentence, with the lines that continue it, into a block of text.
fn quote_free_text(yaml: &str) -> String {
    let quote = |line: &str| {
        let (key, value) = line.split_once(':').filter(|it| FREE_TEXT.contains(&it.0))?;
        let value = value.trim();
        let is_within =
            |open, close| value.len() > 1 && value.starts_with(open) && value.ends_with(close);
        let is_list = key == "allowed-tools" && (value.is_empty() || value.starts_with('['));
        let is_yaml = value.starts_with(['|', '>', '{'])
            || is_list
            || is_within('"', '"')
            || is_within('\'', '\'');
        // What opens a quote or a bracket and never closes it is broken, not a sentence.
        let is_unclosed = [('[', ']'), ('"', '"'), ('\'', '\'')]
            .iter()
            .any(|it| value.strip_prefix(it.0).is_some_and(|rest| !rest.contains(it.1)));
        (!is_yaml && !is_unclosed).then(|| format!("{key}: >-\n {value}"))
    };
    yaml.lines().map(|line| quote(line).unwrap_or_else(|| line.to_owned()) + "\n").collect()
}
