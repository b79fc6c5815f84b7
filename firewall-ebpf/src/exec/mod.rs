//! The exec hooks. They see every program start on the host, and return at once outside a run.

mod arguments;
mod automata;
mod kill;
mod lsm;
mod matching;
mod memo;
mod path;
mod runtime;
mod script;

use aya_ebpf::btf_maps::PerCpuArray;
use aya_ebpf::macros::btf_map;
use bytemuck::Zeroable;
use firewall_common::event::{ExecEvent, LOGGED_ARGUMENT_BYTES, PATH_BYTES};
use firewall_common::verdict::Stage;

use crate::bpf::{self, Space};
use crate::docket::Docket;
use crate::report;

/// Arguments are copied a whole window at a time, so there is room for one past the last.
const EVENT_TEXT_BYTES: usize = 2 * PATH_BYTES + 2 * LOGGED_ARGUMENT_BYTES;

/// Working memory: the stack has 512 bytes, and loops keep their state in a map.
#[repr(C)]
struct Scratch {
    /// Set while the LSM hook, which can be preempted, uses its copy.
    busy: u64,
    docket: Docket,
    sets: matching::Sets,
    scan: automata::Scan,
    cursor: arguments::Cursor,
    search: script::Search,
    /// The path of the file that is being matched.
    path: path::Walk,
    /// How much of `text` is filled.
    text_len: u64,
    event: ExecEvent,
    text: [u8; EVENT_TEXT_BYTES],
}

#[derive(Clone, Copy, PartialEq)]
enum Hook {
    Kill,
    Lsm,
}

/// One for each [`Hook`].
#[btf_map]
static SCRATCH: PerCpuArray<Scratch, 2> = PerCpuArray::new();

impl AsMut<Docket> for Scratch {
    #[inline(always)]
    fn as_mut(&mut self) -> &mut Docket {
        &mut self.docket
    }
}

impl Scratch {
    #[inline(always)]
    fn of(hook: Hook) -> Option<&'static mut Self> {
        // SAFETY: the value belongs to this CPU and this hook. The tracepoint cannot run twice at
        // once on a CPU, and the LSM hook takes `busy` first.
        SCRATCH.get_ptr_mut(hook as u32).map(|scratch| unsafe { &mut *scratch })
    }

    #[inline(always)]
    fn start_event(&mut self, cgroup: u64) {
        self.event = ExecEvent::zeroed();
        self.event.header.stage = Stage::Exec as u8;
        report::name_current(&mut self.event.header.actor, cgroup);
        self.text_len = 0;
        (self.docket.bytes, self.docket.actions) = (0, 1);
    }

    /// Appends the path that was last walked to the event, and returns its length.
    #[inline(always)]
    fn log_path(&mut self) -> u16 {
        let (address, len) = self.path.text();
        bpf::copy::<PATH_BYTES, _>(&mut self.text, self.text_len, Space::Kernel, address, len);
        self.text_len += len;
        len as u16
    }

    #[inline(always)]
    fn send_event(&mut self, skill: u32) {
        let len = size_of::<ExecEvent>() as u64 + bpf::clamp(self.text_len, EVENT_TEXT_BYTES);
        // SAFETY: `text` follows `event` with no gap, and the length is clamped to both.
        unsafe { report::send(skill, (&raw mut self.event).cast(), len) }
    }
}
