//! The maps that outlive the agent. `firewall_common::state` describes their values.

use core::ffi::c_void;
use core::ptr::null;

use aya_ebpf::bindings::bpf_map_type::BPF_MAP_TYPE_SK_STORAGE;
use aya_ebpf::bindings::{BPF_F_CLONE, BPF_F_INNER_MAP, BPF_F_MMAPABLE, BPF_F_NO_PREALLOC};
use aya_ebpf::btf_maps::{Array, ArrayOfMaps, HashMap, PerCpuArray, RingBuf};
use aya_ebpf::macros::btf_map;
use bytemuck::Pod;
use firewall_common::destination::Key;
use firewall_common::event::Header;
use firewall_common::grant::{Grant, GrantKey, MAX_GRANTS};
use firewall_common::state::{
    Dialogue, EVENT_BUFFER_BYTES, ExecIdentity, Flow, Globals, Launch, Learned, MAX_LAUNCHES,
    MAX_LEARNED, MAX_SOCKET_GRANTS, Naming, PASS_SLOTS, Pass, SKILL_SLOTS, SkillCounters, Slot,
    SocketGrant, URGENT_BUFFER_BYTES,
};
use firewall_common::tables::{Image, PAGE_SIZE, Page, Ranges};

use crate::bpf::{self, verified_once};

/// The agent maps these arrays into its memory, to read and add atomically.
const SHARED: usize = BPF_F_MMAPABLE as usize;

const SPARSE: usize = BPF_F_NO_PREALLOC as usize;

/// An accepted socket gets a copy of its listener's value.
const INHERITED: usize = SPARSE | BPF_F_CLONE as usize;

/// aya's `SkStorage`, which has no choice of flags. BTF describes a map by the types of these.
#[repr(C)]
pub struct SocketMap<T, const FLAGS: usize> {
    r#type: *const [i32; BPF_MAP_TYPE_SK_STORAGE as usize],
    key: *const i32,
    value: *const T,
    max_entries: *const [i32; 0],
    map_flags: *const [i32; FLAGS],
}

// SAFETY: nothing reads its members.
unsafe impl<T, const FLAGS: usize> Sync for SocketMap<T, FLAGS> {}

impl<T, const FLAGS: usize> SocketMap<T, FLAGS> {
    const fn new() -> Self {
        Self { r#type: null(), key: null(), value: null(), max_entries: null(), map_flags: null() }
    }
}

/// An image of any length.
type Pages = Array<Page, 1, { SHARED | BPF_F_INNER_MAP as usize }>;

/// Entry 0 is the live image, and replacing it is a reload. Entry 1 follows once no program reads
/// the image before, so that a program can find its image again in a function of its own.
#[btf_map]
static TABLES: ArrayOfMaps<Pages, 2> = ArrayOfMaps::new();

#[btf_map]
pub static GLOBALS: Array<Globals, 1, SHARED> = Array::new();

#[btf_map]
pub static SKILLS: Array<SkillCounters, SKILL_SLOTS, SHARED> = Array::new();

/// Each run's spend, in billionths of a cent.
#[btf_map]
pub static ACCOUNTS: Array<u64, MAX_LAUNCHES, SHARED> = Array::new();

#[btf_map]
pub static LAUNCHES: HashMap<u64, Launch, MAX_LAUNCHES, SPARSE> = HashMap::new();

#[btf_map]
pub static FLOWS: SocketMap<Flow, INHERITED> = SocketMap::new();

#[btf_map]
pub static PASSES: Array<Pass, PASS_SLOTS> = Array::new();

#[btf_map]
pub static NAMINGS: SocketMap<Naming, SPARSE> = SocketMap::new();

#[btf_map]
pub static DIALOGUES: SocketMap<Dialogue, SPARSE> = SocketMap::new();

#[btf_map]
pub static LEARNED: HashMap<Slot, Learned, MAX_LEARNED, SPARSE> = HashMap::new();

#[btf_map]
pub static SOCKETS: HashMap<SocketGrant, u8, MAX_SOCKET_GRANTS, SPARSE> = HashMap::new();

#[btf_map]
pub static GRANTS: HashMap<GrantKey, Grant, MAX_GRANTS, SPARSE> = HashMap::new();

#[btf_map]
pub static LAST_EXEC: PerCpuArray<ExecIdentity, 1> = PerCpuArray::new();

#[btf_map]
pub static EVENTS: RingBuf<Header, EVENT_BUFFER_BYTES> = RingBuf::new();

/// For stopped actions, which a wrapper or a person waits to hear of, so that no flood delays them.
#[btf_map]
pub static URGENT: RingBuf<Header, URGENT_BUFFER_BYTES> = RingBuf::new();

/// A map, as helpers take it.
#[inline(always)]
pub fn handle<M>(map: &'static M) -> *mut c_void {
    core::ptr::from_ref(map).cast_mut().cast()
}

/// One generation of tables. An action is judged by one from start to end, whatever is reloaded.
#[derive(Clone, Copy)]
pub struct Tables(&'static Pages);

impl Tables {
    #[inline(always)]
    pub fn live() -> Option<Self> {
        TABLES.get(0).map(Self)
    }

    #[inline(always)]
    pub fn id(self) -> u64 {
        handle(self.0) as u64
    }

    /// The tables that this program has started with.
    #[inline(always)]
    pub fn with_id(id: u64) -> Option<Self> {
        let find = |entry| TABLES.get(entry).map(Self).filter(|tables| tables.id() == id);
        find(0).or_else(|| find(1))
    }

    #[inline(always)]
    pub fn record<T: Pod>(self, offset: u32) -> Option<&'static T> {
        const { assert!(size_of::<T>().is_power_of_two() && size_of::<T>() <= PAGE_SIZE) };
        let page = self.0.get_ptr(offset / PAGE_SIZE as u32)?;
        let within = bpf::opaque(offset.into()) as usize & (PAGE_SIZE - size_of::<T>());
        // SAFETY: the mask keeps the record aligned and inside the page, any bits are a `T`, and
        // the kernel frees a replaced image only after running programs have ended.
        Some(unsafe { &*page.byte_add(within).cast() })
    }
}

impl Image for Tables {
    #[inline(always)]
    fn get<T: Pod>(&self, offset: u32) -> Option<&T> {
        self.record(offset)
    }

    #[inline(always)]
    fn opaque(value: u64) -> u64 {
        bpf::opaque(value)
    }

    #[inline(always)]
    fn position(&self, ranges: &Ranges, key: Key) -> Option<u32> {
        if ranges.len == 1 {
            return Some(0);
        }
        position(&mut Query { image: self.id(), key, ranges: *ranges, reserved: 0 }).checked_sub(1)
    }
}

/// The same tables, searched with no further call: for where the stack is deepest.
pub struct Inline(pub Tables);

impl Image for Inline {
    #[inline(always)]
    fn get<T: Pod>(&self, offset: u32) -> Option<&T> {
        self.0.record(offset)
    }

    #[inline(always)]
    fn opaque(value: u64) -> u64 {
        bpf::opaque(value)
    }
}

#[repr(C)]
struct Query {
    image: u64,
    key: Key,
    ranges: Ranges,
    reserved: u32,
}

verified_once! {
    /// Gives the position plus 1.
    fn position(query: &mut Query) -> u32 {
        let position = Tables::with_id(query.image).and_then(|tables| tables.bisect(&query.ranges, query.key));
        position.map_or(0, |index| index.wrapping_add(1))
    }
}
