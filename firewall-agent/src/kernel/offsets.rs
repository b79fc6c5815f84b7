//! Reads from the running kernel's BTF where the members that the programs need are.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;

use anyhow::{Context, Result};
use btf_rs::{Backend, Btf, Type};
use firewall_common::btf::Offsets;
use regex::Regex;
use rustix::fs::{MemfdFlags, memfd_create};

pub const KERNEL_BTF: &str = "/sys/kernel/btf/vmlinux";

pub fn of_running_kernel() -> Result<Offsets> {
    let btf = open().with_context(|| {
        format!("cannot read {KERNEL_BTF}; the kernel needs CONFIG_DEBUG_INFO_BTF")
    })?;
    let structs = structs(&btf)?;
    Offsets::resolve(|spellings| {
        let found = spellings.iter().find_map(|path| offset(&btf, &structs, path));
        found.with_context(|| format!("this kernel has no member {}", spellings.join(" or ")))
    })
}

/// The mapping back end decodes only the types that are asked for. Most kernels cannot map their
/// own file, so it gets a copy.
fn open() -> Result<Btf> {
    let mut copy = File::from(memfd_create("btf", MemfdFlags::CLOEXEC)?);
    copy.write_all(&fs::read(KERNEL_BTF)?)?;
    Ok(Btf::from_file_with_backend(format!("/proc/self/fd/{}", copy.as_raw_fd()), Backend::Mmap)?)
}

/// The types at which the paths start, by name. One search finds all, as each reads every type.
fn structs(btf: &Btf) -> Result<Vec<(String, Type)>> {
    let names: Vec<_> = Offsets::PATHS.iter().filter_map(|path| path.split('.').next()).collect();
    let found = btf.resolve_types_by_regex(&Regex::new(&format!("^(?:{})$", names.join("|")))?)?;
    let named = |it: Type| Some((btf.resolve_name(it.as_btf_type()?).ok()?, it));
    Ok(found.into_iter().filter_map(named).collect())
}

/// `path` is `struct.member.member`.
fn offset(btf: &Btf, structs: &[(String, Type)], path: &str) -> Option<u32> {
    let (name, members) = path.split_once('.')?;
    structs.iter().filter(|it| it.0 == name).find_map(|(_, outermost)| {
        let (mut bits, mut within) = (0, outermost.clone());
        for name in members.split('.') {
            let (offset, inner) = member(btf, &within, name)?;
            (bits, within) = (bits + offset, inner);
        }
        Some(bits / 8)
    })
}

/// The bit offset and the type of a member, which may be inside anonymous structs and unions.
fn member(btf: &Btf, within: &Type, name: &str) -> Option<(u32, Type)> {
    match within {
        Type::Struct(composite) | Type::Union(composite) => {
            composite.members.iter().find_map(|it| {
                let inner = btf.resolve_chained_type(it).ok()?;
                match btf.resolve_name(it).unwrap_or_default().as_str() {
                    "" => member(btf, &inner, name)
                        .map(|(bits, found)| (it.bit_offset() + bits, found)),
                    own => (own == name).then_some((it.bit_offset(), inner)),
                }
            })
        }
        Type::Const(_) | Type::Volatile(_) | Type::Typedef(_) => {
            member(btf, &btf.resolve_chained_type(within.as_btf_type()?).ok()?, name)
        }
        _ => None,
    }
}
