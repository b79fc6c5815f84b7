//! Programs for `BPF_PROG_TEST_RUN`, each of which gives one piece of a TCP stream to a reader. They
//! are built only with the feature `trials`, and never shipped.

use aya_ebpf::bindings::__sk_buff;
use aya_ebpf::btf_maps::Array;
use aya_ebpf::macros::{btf_map, cgroup_skb};
use aya_ebpf::programs::SkBuffContext;
use firewall_common::state::{Dialogue, Naming};

use super::case::Case;
use super::header::Span;
use super::{dns, greeting};

/// The piece follows an IPv4 header.
const START: u32 = 20;

#[btf_map]
static TRIAL_NAMING: Array<Naming, 1> = Array::new();

#[btf_map]
static TRIAL_DIALOGUE: Array<Dialogue, 1> = Array::new();

#[inline(always)]
fn trial<T>(
    context: &SkBuffContext,
    state: Option<*mut T>,
    read: impl FnOnce(&mut __sk_buff, &mut Case, &mut T),
) -> i32 {
    let Some(state) = state else { return 0 };
    super::result(Case::with(
        #[inline(always)]
        |case| {
            case.span = Span { at: START, end: context.len() };
            // SAFETY: the kernel passes a valid context, and a test runs one program at a time.
            unsafe { read(&mut *context.skb.skb, case, &mut *state) };
            true
        },
    ))
}

#[cgroup_skb(egress)]
pub fn trial_greeting(context: SkBuffContext) -> i32 {
    trial(&context, TRIAL_NAMING.get_ptr_mut(0), |packet, case, naming| {
        greeting::read_greeting(packet, case, naming);
    })
}

#[cgroup_skb(egress)]
pub fn trial_question(context: SkBuffContext) -> i32 {
    trial(&context, TRIAL_DIALOGUE.get_ptr_mut(0), |packet, case, dialogue| {
        // With no policy the name is denied, which stops the reader. It then goes on from there.
        for _ in 0..2 {
            if dialogue.is_garbled == 0 {
                let question = &raw mut dialogue.question;
                // SAFETY: it reaches that member through this reference only.
                dns::read_questions(packet, case, dialogue, unsafe { &mut *question });
            }
        }
    })
}

#[cgroup_skb(egress)]
pub fn trial_answer(context: SkBuffContext) -> i32 {
    trial(&context, TRIAL_DIALOGUE.get_ptr_mut(0), |packet, case, dialogue| {
        let answer = &raw mut dialogue.answer;
        // SAFETY: it reaches that member through this reference only.
        dns::read_answers(packet, case, dialogue, unsafe { &mut *answer });
    })
}
