//! Takes over the maps of an earlier layout while its programs still enforce.
//!
//! A map that has kept its shape is shared, so both releases count in the same one. Another is
//! copied, and a value that has grown gets zeros at its end.

use std::fs;
use std::io;
use std::os::fd::{AsFd, AsRawFd};

use anyhow::{Context, Result, ensure};
use aya::maps::{MapData, MapType};

use super::maps::PINNED;
use super::pins::Pins;
use super::syscall::bpf;

/// The programs change the others with each action, so a copy would let a cap or a grant slip.
const COPYABLE: [&str; 5] = ["GLOBALS", "SKILLS", "LAUNCHES", "SOCKETS", "LEARNED"];
/// Each release compiles its own.
const NEVER_TAKEN: &str = "TABLES";

const BPF_MAP_LOOKUP_ELEM: i32 = 1;
const BPF_MAP_UPDATE_ELEM: i32 = 2;
const BPF_MAP_GET_NEXT_KEY: i32 = 4;

#[derive(PartialEq)]
struct Shape {
    kind: MapType,
    key: usize,
    value: usize,
    entries: u32,
    flags: u32,
}

fn shape(map: &MapData) -> Result<Shape> {
    let info = map.info()?;
    Ok(Shape {
        kind: info.map_type()?,
        key: info.key_size() as usize,
        value: info.value_size() as usize,
        entries: info.max_entries(),
        flags: info.map_flags(),
    })
}

/// The earlier map with this name and ours, if there are both.
fn both(pins: &Pins, name: &str) -> Result<Option<[MapData; 2]>> {
    let earlier = pins.earlier_maps().map(|it| it.join(name)).filter(|it| it.exists());
    let open = |earlier| Ok([MapData::from_pin(earlier)?, MapData::from_pin(pins.map_path(name))?]);
    earlier.map(open).transpose()
}

/// Our maps must have been made, and be unused.
pub fn inherit(pins: &Pins) -> Result<()> {
    for name in PINNED.into_iter().filter(|&it| it != NEVER_TAKEN) {
        let Some([earlier, own]) = both(pins, name)? else { continue };
        if shape(&earlier)? == shape(&own)? {
            fs::remove_file(pins.map_path(name))?;
            earlier.pin(pins.map_path(name))?;
        } else {
            ensure!(
                COPYABLE.contains(&name),
                "the pinned map {name} has a shape that this release cannot take over"
            );
            copy(&earlier, &own, true).with_context(|| format!("cannot copy the map {name}"))?;
        }
    }
    Ok(())
}

/// Adds what the earlier programs learned while they were being replaced, and drops their maps.
pub fn finish(pins: &Pins) -> Result<()> {
    if let Some([earlier, own]) = both(pins, "LEARNED")?
        && shape(&earlier)? != shape(&own)?
    {
        copy(&earlier, &own, false)?;
    }
    pins.settle()
}

fn copy(from: &MapData, to: &MapData, overwrites: bool) -> Result<()> {
    let (old, new) = (shape(from)?, shape(to)?);
    ensure!(
        (old.kind, old.key) == (new.kind, new.key) && old.value <= new.value,
        "its keys have changed, or its values have shrunk"
    );
    let (mut key, mut value) = (vec![0_u8; old.key], vec![0_u8; new.value]);
    let (key, value) = (key.as_mut_ptr() as u64, value.as_mut_ptr() as u64);
    let call = |command, map: &MapData, [first, second, flags]: [u64; 3]| {
        let attribute = [map.fd().as_fd().as_raw_fd() as u64, first, second, flags];
        // SAFETY: each address is null or that of a buffer that is large enough for both maps. No
        // copyable map has a value for each CPU.
        match unsafe { bpf(command, attribute) } {
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::NotFound | io::ErrorKind::AlreadyExists
                ) =>
            {
                Ok(false)
            }
            other => other.map(|_| true),
        }
    };
    let mut previous = 0;
    while call(BPF_MAP_GET_NEXT_KEY, from, [previous, key, 0])? {
        if call(BPF_MAP_LOOKUP_ELEM, from, [key, value, 0])? {
            // The flag is `BPF_NOEXIST`.
            call(BPF_MAP_UPDATE_ELEM, to, [key, value, (!overwrites).into()])?;
        }
        previous = key;
    }
    Ok(())
}
