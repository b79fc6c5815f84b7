//! The `path` of a rule. The kernel sees real paths, so each entry brings along what it resolves to.

use super::Host;
use super::fields::{Result, Value};
use super::rule::identifier;
use crate::glob;
use crate::limits::ALTERNATIVES;
use crate::pattern::Pattern;
use crate::printable::quoted;

pub fn read(list: Value<'_>, host: &dyn Host) -> Result<Pattern> {
    let (mut globs, mut meant) = (Vec::new(), Vec::new());
    for entry in list.each(|item| item.parse(alternatives))?.concat() {
        let (literal, rest) = if glob::is_literal(&entry) {
            (entry.as_str(), "")
        } else {
            glob::split_literal_directory(&entry)
        };
        let found = if literal.is_empty() { Vec::new() } else { host.resolve(literal) };
        let resolve = |real: &String| match rest {
            "" => glob::escape(real),
            _ => glob::escape(real.trim_end_matches('/')) + rest,
        };
        globs.extend(found.iter().map(resolve));
        meant.push(found.first().filter(|_| entry.starts_with('/')).map_or(entry.clone(), resolve));
        globs.push(entry);
    }
    globs.sort_unstable();
    globs.dedup();
    let mut pattern = Pattern::globs(globs).map_err(|fault| list.error(fault))?;
    pattern.meant = meant;
    Ok(pattern)
}

fn alternatives(text: &str) -> std::result::Result<Vec<String>, String> {
    Pattern::check_glob(text)?;
    let all = glob::expand(text, ALTERNATIVES);
    let all = all.ok_or_else(|| {
        format!("its braces stand for more than the limit of {ALTERNATIVES} globs")
    })?;
    for glob in &all {
        if glob.contains('/') && !glob.starts_with('/') && !glob.starts_with("**") {
            return Err(format!("{} is relative; start it with \"/\" or \"**/\"", quoted(glob)));
        }
        if glob.ends_with('/') {
            return Err(format!(
                "{} is a directory; add \"**\" for the files below it",
                quoted(glob)
            ));
        }
        identifier(glob)?;
    }
    Ok(all)
}
