//! The instructions and helpers that Rust has no words for, behind safe functions.

use core::arch::asm;
use core::ffi::c_void;
use core::mem::MaybeUninit;
use core::ops::ControlFlow;

use aya_ebpf::helpers::generated as helper;
use bytemuck::Pod;
use firewall_common::btf::Offsets;

/// Set by the agent at load. Read it through [`offset!`].
#[unsafe(no_mangle)]
pub static OFFSETS: Offsets = Offsets::ZERO;

/// The offset of a kernel struct member, by its name in [`Offsets`].
macro_rules! offset {
    ($member:ident) => {
        u64::from($crate::bpf::load(&$crate::bpf::OFFSETS.$member))
    };
}
pub(crate) use offset;

/// Reads a value that the loader or another CPU may have changed.
#[inline(always)]
pub fn load<T: Copy>(value: &T) -> T {
    // SAFETY: a reference is valid for reads.
    unsafe { core::ptr::read_volatile(value) }
}

/// Reads kernel memory. An address that faults reads as zeros.
#[inline(always)]
pub fn peek<T: Pod>(address: u64) -> T {
    let mut value = MaybeUninit::<T>::uninit();
    // SAFETY: the helper fills the whole buffer, with zeros on a fault, and any bits are a `T`.
    unsafe {
        helper::bpf_probe_read_kernel(
            value.as_mut_ptr().cast(),
            size_of::<T>() as u32,
            address as *const c_void,
        );
        value.assume_init()
    }
}

/// A kernel pointer whose type the verifier knows. It is read with no helper call, and a fault
/// reads as zeros.
#[derive(Clone, Copy)]
pub struct Typed(*const u8);

impl Typed {
    #[inline(always)]
    pub fn current_task() -> Self {
        // SAFETY: takes no arguments.
        Self(unsafe { helper::bpf_get_current_task_btf() }.cast())
    }

    #[inline(always)]
    pub fn read<T: Copy>(self, offset: u64) -> T {
        // SAFETY: the verifier refuses the program unless a member of that size is there.
        unsafe { self.0.wrapping_add(offset as usize).cast::<T>().read_volatile() }
    }

    #[inline(always)]
    pub fn follow(self, offset: u64) -> Self {
        Self(self.read(offset))
    }
}

/// A pointer as a number. It goes through memory, so that the verifier allows sums with it.
#[inline(always)]
pub fn address_of<T>(pointer: *const T) -> u64 {
    peek(&raw const pointer as u64)
}

/// `*to = *from`, in one instruction for the verifier.
#[inline(always)]
pub fn assign<T: Pod>(to: &mut T, from: &T) {
    let (to, from) = (core::ptr::from_mut(to), core::ptr::from_ref(from));
    // SAFETY: both are valid for their size.
    unsafe { helper::bpf_probe_read_kernel(to.cast(), size_of::<T>() as u32, from.cast()) };
}

/// Nanoseconds since boot.
#[inline(always)]
pub fn now() -> u64 {
    // SAFETY: takes no arguments.
    unsafe { helper::bpf_ktime_get_boot_ns() }
}

/// Defines a function that the verifier walks once, and not again for each path that leads to it.
/// The kernel asks that such a function is exported, takes pointers that may be null, and returns a
/// number. It gives 0 if one is null.
macro_rules! verified_once {
    ($(#[$meta:meta])* $visibility:vis fn $name:ident($($argument:ident: &mut $type:ty),+) -> u32 $body:block) => {
        $(#[$meta])*
        #[inline(always)]
        $visibility fn $name($($argument: &mut $type),+) -> u32 {
            #[unsafe(no_mangle)]
            #[inline(never)]
            unsafe extern "C" fn $name($($argument: *mut $type),+) -> u32 {
                // SAFETY: each comes from a reference.
                match unsafe { ($($argument.as_mut(),)+) } {
                    ($(Some($argument),)+) => $body,
                    _ => 0,
                }
            }
            // SAFETY: as above.
            unsafe { $name($($argument),+) }
        }
    };
}
pub(crate) use verified_once;

#[derive(Clone, Copy, PartialEq)]
pub enum Space {
    Kernel,
    User,
}

/// Copies `len` bytes, at most `MAX`, to `buffer[at..]`. False on a fault.
#[inline(always)]
pub fn copy<const MAX: usize, const N: usize>(
    buffer: &mut [u8; N],
    at: u64,
    space: Space,
    from: u64,
    len: u64,
) -> bool {
    let to = window::<MAX, N>(buffer, at);
    let (len, from) = (clamp(len, MAX) as u32, from as *const c_void);
    // SAFETY: `window` leaves room for `MAX` bytes, and the helpers survive any source.
    0 == unsafe {
        match space {
            Space::Kernel => helper::bpf_probe_read_kernel(to, len, from),
            Space::User => helper::bpf_probe_read_user(to, len, from),
        }
    }
}

/// Copies a string of at most `MAX` bytes, its zero included, to `buffer[at..]`. Returns the bytes
/// written, which is 0 on a fault.
#[inline(always)]
pub fn copy_string<const MAX: usize, const N: usize>(
    buffer: &mut [u8; N],
    at: u64,
    space: Space,
    from: u64,
) -> u64 {
    let (to, from) = (window::<MAX, N>(buffer, at), from as *const c_void);
    // SAFETY: as in `copy`.
    let written = unsafe {
        match space {
            Space::Kernel => helper::bpf_probe_read_kernel_str(to, MAX as u32, from),
            Space::User => helper::bpf_probe_read_user_str(to, MAX as u32, from),
        }
    };
    written.max(0) as u64
}

#[inline(always)]
fn window<const MAX: usize, const N: usize>(buffer: &mut [u8; N], at: u64) -> *mut c_void {
    buffer.as_mut_ptr().wrapping_add(clamp(at, const { N - MAX }) as usize).cast()
}

/// `value.min(max)`, in a form that the compiler cannot move out of the verifier's sight.
#[inline(always)]
pub fn clamp(mut value: u64, max: usize) -> u64 {
    // SAFETY: touches two registers and nothing else.
    unsafe {
        asm!(
            "if {value} <= {max} goto +1",
            "{value} = {max}",
            value = inout(reg) value,
            max = in(reg) max,
            options(nomem, nostack),
        );
    }
    value
}

/// Hides from the compiler what it knows of a value, so that a mask applied next is kept.
#[inline(always)]
pub fn opaque(mut value: u64) -> u64 {
    // SAFETY: changes nothing. It is not empty, as the kernel refuses two source lines at one place.
    unsafe { asm!("{0} = {0}", inout(reg) value, options(nomem, nostack)) };
    value
}

/// Calls `body` with 0, 1, ... until it breaks, at most `times` times.
///
/// What one round hands to the next must live in a map, not on the stack. Early 6.1 kernels verify
/// only the first round, and remove the branches that it cannot take.
#[inline(always)]
pub fn repeat<F: FnMut(u32) -> ControlFlow<()>>(times: u32, mut body: F) {
    extern "C" fn round<F: FnMut(u32) -> ControlFlow<()>>(index: u64, body: &mut F) -> u64 {
        opaque(body(index as u32).is_break().into()) & 1
    }
    // SAFETY: the helper passes the context, which outlives the call, to `round::<F>`.
    unsafe { helper::bpf_loop(times, round::<F> as *mut c_void, (&raw mut body).cast(), 0) };
}

/// A word of a map value that several CPUs change.
#[derive(Clone, Copy)]
pub struct Atomic(*mut u64);

impl Atomic {
    /// # Safety
    /// `word` must point into a map value.
    #[inline(always)]
    pub unsafe fn new(word: *mut u64) -> Self {
        Self(word)
    }

    #[inline(always)]
    pub fn get(self) -> u64 {
        // SAFETY: map values outlive the program.
        unsafe { self.0.read_volatile() }
    }

    #[inline(always)]
    pub fn set(self, value: u64) {
        // SAFETY: as in `get`. Without `nomem`, the compiler moves no access past it.
        unsafe { asm!("*(u64 *)({0} + 0) = {1}", in(reg) self.0, in(reg) value) };
    }

    #[inline(always)]
    pub fn add(self, amount: u64) {
        // SAFETY: as in `get`.
        unsafe { asm!("lock *(u64 *)({0} + 0) += {1}", in(reg) self.0, in(reg) amount) };
    }

    /// Stores `new` if the word holds `old`, and tells whether it did.
    #[inline(always)]
    pub fn replace(self, old: u64, new: u64) -> bool {
        let mut seen = old;
        // SAFETY: as in `get`.
        unsafe {
            asm!("r0 = cmpxchg_64({0} + 0, r0, {1})", in(reg) self.0, in(reg) new, inout("r0") seen);
        }
        seen == old
    }
}

/// The address of the current `task_struct`.
#[inline(always)]
pub fn current_task() -> u64 {
    // SAFETY: takes no arguments.
    unsafe { helper::bpf_get_current_task() }
}
