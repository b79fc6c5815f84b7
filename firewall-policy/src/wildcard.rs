//! Patterns for names, which have no directories and no classes.

/// `*` stands for any text.
pub fn matches(pattern: &str, text: &str) -> bool {
    if pattern == "*" {
        return true;
    }
    let Some((start, rest)) = pattern.split_once('*') else { return pattern == text };
    let (middle, end) = rest.rsplit_once('*').unwrap_or(("", rest));
    let between = text.strip_prefix(start).and_then(|it| it.strip_suffix(end));
    between
        .and_then(|between| {
            middle.split('*').try_fold(between, |left, part| Some(left.split_once(part)?.1))
        })
        .is_some()
}
