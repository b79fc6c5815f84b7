//! The keys of a skill's entry that select and confine its runs.

use std::ops::RangeInclusive;

use super::document::check_count;
use super::fields::{Fields, Result, Value};
use crate::address::parse_ports;
use crate::confinement::{Confinement, parse_path, parse_socket, parse_variable};
use crate::limits::GRANTS;
use crate::selector::Selector;

/// These lists add to a default, so an empty one can mean only "nothing more".
fn list<T>(
    value: Option<Value<'_>>,
    parse: fn(&str) -> std::result::Result<T, String>,
) -> Result<Vec<T>> {
    let Some(value) = value else { return Ok(Vec::new()) };
    check_count(value, value.items().len(), GRANTS, "entries in one list of a skill")?;
    value.items().map(|item| item.parse(parse)).collect()
}

pub fn confinement(skill: &Fields<'_>) -> Result<Confinement> {
    let files = skill.read("filesystem", |it| it.fields("`filesystem`", &["read", "write"]))?;
    let paths = |key| list(files.as_ref().and_then(|files| files.get(key)), parse_path);
    Ok(Confinement {
        read: paths("read")?,
        write: paths("write")?,
        unix_sockets: list(skill.get("unix_sockets"), parse_socket)?,
        env: list(skill.get("env"), parse_variable)?,
    })
}

pub fn listen(skill: &Fields<'_>) -> Result<Vec<RangeInclusive<u16>>> {
    list(skill.get("listen"), parse_ports)
}

pub fn cgroups(skill: &Fields<'_>) -> Result<Vec<Selector>> {
    list(skill.get("cgroups"), str::parse)
}
