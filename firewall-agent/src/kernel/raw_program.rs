//! Loads and attaches the two programs for Unix sockets, whose hooks aya has no name for.

use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};

use anyhow::{Context, Result};
use aya::Ebpf;
use aya::maps::Map;
use aya_obj::Object;
use aya_obj::generated::bpf_prog_type::BPF_PROG_TYPE_CGROUP_SOCK_ADDR;

use super::syscall::bpf;

const BPF_PROG_LOAD: i32 = 5;

/// The start of the attribute of `BPF_PROG_LOAD`.
#[derive(Default)]
#[repr(C)]
struct Load {
    kind: u32,
    len: u32,
    instructions: u64,
    license: u64,
    log_level: u32,
    log_len: u32,
    log: u64,
    _flags: u64,
    name: [u8; 16],
    _interface: u32,
    attach_type: u32,
}

/// The object file, linked against the maps that aya has made from it.
pub struct Linked(Object);

impl Linked {
    pub fn new(bytes: &[u8], loaded: &Ebpf) -> Result<Self> {
        let mut object = Object::parse(bytes)?;
        let descriptor = |name: &str| match loaded.map(name) {
            Some(
                Map::Array(map)
                | Map::ArrayOfMaps(map)
                | Map::HashMap(map)
                | Map::PerCpuArray(map)
                | Map::RingBuf(map),
            ) => map.fd().as_fd().as_raw_fd(),
            // Other programs use it.
            _ => -1,
        };
        let maps = std::mem::take(&mut object.maps);
        let text = object.functions.keys().map(|&(section, _)| section).collect();
        object.relocate_maps(
            maps.iter().map(|(name, map)| (name.as_str(), descriptor(name), map)),
            &text,
        )?;
        object.programs.retain(|name, _| name.ends_with("_unix"));
        object.relocate_calls(&text)?;
        Ok(Self(object))
    }

    pub fn load(&self, name: &str, attach_type: u32) -> Result<OwnedFd> {
        let program = self.0.programs.get(name).context("it is not in the object file")?;
        let instructions =
            &self.0.functions.get(&program.function_key()).context("it has no code")?.instructions;
        // At this level the verifier writes only its figures, and why it refuses.
        let (log_level, mut log) = (4, vec![0_u8; 4096]);
        let attribute = Load {
            log_level,
            log_len: log.len() as u32,
            log: log.as_mut_ptr() as u64,
            kind: BPF_PROG_TYPE_CGROUP_SOCK_ADDR as u32,
            len: instructions.len() as u32,
            instructions: instructions.as_ptr() as u64,
            license: program.license.as_ptr() as u64,
            name: super::padded(name),
            attach_type,
            ..Load::default()
        };
        // SAFETY: the addresses outlive the call, and the result is a new descriptor.
        let loaded = unsafe { bpf(BPF_PROG_LOAD, attribute).map(|fd| OwnedFd::from_raw_fd(fd)) };
        loaded.with_context(|| {
            format!(
                "the kernel refused the program: {}",
                String::from_utf8_lossy(&log).trim_end_matches(['\0', '\n'])
            )
        })
    }
}
