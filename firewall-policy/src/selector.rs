//! A skill's `cgroups`: globs on the paths below the cgroup2 mount. They are matched one name at a
//! time, so that only the directories that could lead to a match are ever listed.

use std::str::FromStr;

use firewall_common::state::MAX_CGROUP_DEPTH;

use crate::glob;
use crate::pattern::Pattern;
use crate::printable::quoted;

#[derive(Clone, Debug)]
pub struct Selector(Vec<Part>);

#[derive(Clone, Debug)]
enum Part {
    Exact(String),
    Glob(Box<Pattern>),
    /// Any number of directories.
    AnyDepth,
}

/// What is left of a selector after some names of a path.
#[derive(Clone, Copy)]
pub struct Remainder<'a>(&'a [Part]);

impl FromStr for Selector {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let refuse = |fault: &str| Err(format!("the cgroup {} {fault}", quoted(text)));
        if text.starts_with("/sys/fs/cgroup") {
            return refuse("starts with the mount; give the path below it");
        }
        let part = |name: &str| match name {
            "**" => Ok(Part::AnyDepth),
            // systemd writes a dash in a unit's name as `\x2d`, so a backslash is no escape here.
            _ if glob::is_literal(&name.replace('\\', "")) => Ok(Part::Exact(name.to_owned())),
            _ => Pattern::globs(vec![name.replace('\\', r"\\")]).map(|it| Part::Glob(it.into())),
        };
        let names: Vec<_> = text.split('/').filter(|it| !it.is_empty()).collect();
        if names.iter().any(|&it| it == "." || it == "..") {
            return refuse("has \".\" or \"..\" in it; give the plain path");
        }
        if names.iter().all(|&it| it == "*" || it == "**") {
            return refuse("would put the whole host under policy; name a slice or a unit");
        }
        if names.iter().filter(|&&it| it != "**").count() > MAX_CGROUP_DEPTH {
            return refuse(&format!("is more than {MAX_CGROUP_DEPTH} deep, which is the limit"));
        }
        names.into_iter().map(part).collect::<Result<_, _>>().map(Self)
    }
}

impl Selector {
    pub fn start(&self) -> Remainder<'_> {
        Remainder(&self.0)
    }

    /// Whether it selects the cgroup at `path`, or one above.
    pub fn covers(&self, path: &str) -> bool {
        let mut ways = vec![self.start()];
        path.split('/').any(|name| {
            ways = ways.iter().flat_map(|it| it.enter(name)).collect();
            ways.sort_by_key(|it| it.parts_left());
            ways.dedup_by_key(|it| it.parts_left());
            ways.iter().any(|it| it.is_match())
        })
    }
}

impl Remainder<'_> {
    pub fn is_match(self) -> bool {
        self.0.is_empty()
    }

    /// The ways to go on in the directory `name`.
    pub fn enter(self, name: &str) -> Vec<Self> {
        let Some((first, rest)) = self.0.split_first() else { return Vec::new() };
        match first {
            Part::AnyDepth if rest.is_empty() => vec![Self(rest)],
            Part::AnyDepth => [vec![self], Self(rest).enter(name)].concat(),
            Part::Exact(exact) if exact == name => vec![Self(rest)],
            Part::Glob(glob) if glob.matches_name(name) => vec![Self(rest)],
            _ => Vec::new(),
        }
    }

    /// Two of one selector that have as much left are the same.
    pub fn parts_left(self) -> usize {
        self.0.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_glob_selects_what_it_says() {
        for (glob, path, expected) in [
            ("system.slice/agent-*.service", "system.slice/agent-a.service", true),
            ("/system.slice/agent-*.service/", "system.slice/agent-a.service", true),
            ("system.slice/agent-*.service", "system.slice/x/agent-a.service", false),
            ("system.slice/agent-*.service", "system.slice", false),
            ("system.slice/agent-*.service", "system.slice/agent-a.service/inner", true),
            ("**/{a,b}.scope", "b.scope", true),
            ("user.slice/**/a.scope", "user.slice/x/y/a.scope", true),
            (r"a\x2db.slice/c\x2d*.scope", r"a\x2db.slice/c\x2dd.scope", true),
        ] {
            assert_eq!(
                glob.parse::<Selector>().unwrap().covers(path),
                expected,
                "{glob} on {path}"
            );
        }
    }

    #[test]
    fn a_selector_that_cannot_mean_what_it_says_is_refused() {
        for (glob, cause) in [
            ("", "whole host"),
            ("/", "whole host"),
            ("*/**", "whole host"),
            ("a/../b", "plain path"),
            ("/sys/fs/cgroup/a.slice", "starts with the mount"),
            ("{a/b,c}", "not closed"),
        ] {
            assert!(glob.parse::<Selector>().unwrap_err().contains(cause), "{glob}");
        }
    }
}
