//! Host names as rules have them, and how this machine resolves names.

use std::collections::BTreeSet;
use std::net::IpAddr;

use firewall_common::name::{MAX_NAME_BYTES, is_label_byte};

use crate::printable::quoted;

const MAX_LABEL_BYTES: usize = 63;

/// Reads a name into the form that DNS carries: lower case, punycode, and no final dot.
pub fn parse_host_name(text: &str) -> Result<String, String> {
    let refuse = |fault: &str| Err(format!("{} is not a valid host name: {fault}", quoted(text)));
    let name = match text.is_ascii() {
        true => text.to_ascii_lowercase(),
        false => match idna::domain_to_ascii(text) {
            Ok(name) => name,
            Err(_) => return refuse("it has no form in punycode"),
        },
    };
    let name = name.strip_suffix('.').unwrap_or(&name);
    if name.contains('*') {
        refuse("a wildcard can only be the first label, as in *.example.com")
    } else if name.contains([':', '/', '@']) {
        refuse("give the name alone, with no scheme, port or path")
    } else if !name.bytes().all(|byte| is_label_byte(byte) || byte == b'.') {
        refuse("it may hold only letters, digits, \"-\", \"_\" and \".\"")
    } else if name.split('.').any(|label| !(1..=MAX_LABEL_BYTES).contains(&label.len())) {
        refuse("each label must have 1 to 63 characters")
    } else if name.len() > MAX_NAME_BYTES {
        refuse("it is longer than 253 characters")
    } else if name.rsplit('.').next().is_some_and(|last| last.bytes().all(|it| it.is_ascii_digit()))
    {
        refuse("it ends in a number, and is no valid address either")
    } else {
        Ok(name.to_owned())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NamePattern {
    /// Empty only in `*`, which is every name.
    pub base: String,
    /// Whether it stands for the names below `base`, and not for `base` itself.
    pub is_wildcard: bool,
}

impl NamePattern {
    pub(crate) const ANY: Self = Self { base: String::new(), is_wildcard: true };

    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let below = text.strip_prefix("*.");
        Ok(Self { base: parse_host_name(below.unwrap_or(text))?, is_wildcard: below.is_some() })
    }

    /// RFC 6761 reserves these for loopback.
    pub fn is_localhost(&self) -> bool {
        self.base.rsplit('.').next() == Some("localhost")
    }

    fn with_base(&self, base: String) -> Self {
        Self { base, is_wildcard: self.is_wildcard }
    }
}

#[derive(Clone, Debug, Default, Hash)]
pub struct NameSet(BTreeSet<NamePattern>);

impl FromIterator<NamePattern> for NameSet {
    fn from_iter<I: IntoIterator<Item = NamePattern>>(patterns: I) -> Self {
        Self(patterns.into_iter().collect())
    }
}

impl NameSet {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &NamePattern> {
        self.0.iter()
    }

    fn has(&self, base: &str, is_wildcard: bool) -> bool {
        !self.is_empty() && self.0.contains(&NamePattern { base: base.to_owned(), is_wildcard })
    }

    /// The length of the longest base among the patterns that hold `name`.
    fn longest_match(&self, name: &str) -> Option<usize> {
        let parents = name.match_indices('.').map(|(dot, _)| &name[dot + 1..]).chain([""]);
        let mut bases = std::iter::once((name, false)).chain(parents.map(|parent| (parent, true)));
        bases.find(|&(base, is_wildcard)| self.has(base, is_wildcard)).map(|(base, _)| base.len())
    }

    pub(crate) fn covers(&self, other: &Self) -> bool {
        other.iter().all(|pattern| match pattern.is_wildcard {
            true => self.longest_match(&format!("*.{}", pattern.base)).is_some(),
            false => self.longest_match(&pattern.base).is_some(),
        })
    }
}

/// What `/etc/resolv.conf` and `/etc/hosts` say. Names are as [`parse_host_name`] gives them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct NameService {
    pub resolvers: Vec<IpAddr>,
    pub search: Vec<String>,
    pub hosts: Vec<(IpAddr, String)>,
}

/// How far a set reaches among the questions that a search list makes of a name.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Reach {
    /// Its names, with any search domain added.
    Added,
    /// Also with one search domain in place of another. A client that is refused a question gives
    /// up, so it must get through the wrong guesses to reach the right one.
    Swapped,
}

/// Each method that tests a name has a twin that lists the same names as patterns.
impl NameService {
    /// What a client may have been given, if it asks for `name`.
    fn stems<'a>(&self, name: &'a str) -> impl Iterator<Item = &'a str> {
        self.search
            .iter()
            .filter_map(move |domain| name.strip_suffix(domain.as_str())?.strip_suffix('.'))
    }

    /// `name` without a search domain, if it is likely that a client added one.
    pub fn as_typed<'a>(&self, name: &'a str) -> &'a str {
        let stem = self.stems(name).min_by_key(|stem| stem.len());
        stem.filter(|stem| stem.contains('.')).unwrap_or(name)
    }

    /// A name of one label means what the search list makes of it.
    pub(crate) fn holds(&self, set: &NameSet, name: &str) -> bool {
        set.longest_match(name).is_some()
            || self.stems(name).any(|stem| !stem.contains('.') && set.has(stem, false))
    }

    pub(crate) fn held(&self, pattern: &NamePattern) -> Vec<NamePattern> {
        let is_short = !pattern.is_wildcard && !pattern.base.contains('.');
        if is_short { self.asked(pattern, Reach::Added) } else { vec![pattern.clone()] }
    }

    pub(crate) fn asks(&self, set: &NameSet, reach: Reach, name: &str) -> bool {
        let is_swap = |stem: &str, domain: &String| {
            set.longest_match(&format!("{stem}.{domain}")).is_some_and(|base| base > domain.len())
        };
        set.longest_match(name).is_some()
            || self.stems(name).any(|stem| {
                set.longest_match(stem).is_some()
                    || reach == Reach::Swapped
                        && self.search.iter().any(|domain| is_swap(stem, domain))
            })
    }

    pub(crate) fn asked(&self, pattern: &NamePattern, reach: Reach) -> Vec<NamePattern> {
        let swapped = self.stems(&pattern.base).filter(|_| reach == Reach::Swapped);
        let stems = swapped.chain([pattern.base.as_str()]).filter(|stem| !stem.is_empty());
        let added =
            stems.flat_map(|stem| self.search.iter().map(move |domain| format!("{stem}.{domain}")));
        added.map(|base| pattern.with_base(base)).chain([pattern.clone()]).collect()
    }
}
