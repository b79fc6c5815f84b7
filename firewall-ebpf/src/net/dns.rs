//! What passes between a run and port 53: each question is judged on its way out, and each answer
//! is learned from before the socket has it.

use core::ops::ControlFlow::{self, Break, Continue};

use aya_ebpf::bindings::{__sk_buff, bpf_sock};
use aya_ebpf::programs::SkBuffContext;
use firewall_common::destination::Protocol;
use firewall_common::event::{Deed, Fault};

use firewall_common::name::within;
use firewall_common::protocol::answer::{self, Answer};
use firewall_common::protocol::question::{self, Question};
use firewall_common::state::{Dialogue, OPEN_QUESTIONS};

use super::case::Case;
use super::judge::judge_question;
use super::{header, learned, rules, storage};
use crate::bpf::{self, Atomic, verified_once};
use crate::maps::DIALOGUES;

/// More than the bytes of a packet, with the steps along its compressed names.
const MAX_STEPS: u32 = 1 << 22;

/// Judges a packet for port 53. For TCP, the socket's lock keeps the stream in order.
#[inline(always)]
pub fn ask(context: &SkBuffContext, socket: *mut bpf_sock, case: &mut Case) -> bool {
    let Some(dialogue) = storage::create(&DIALOGUES, socket) else {
        return case.refuse(Fault::NoMemory);
    };
    let protocol = Protocol::from_byte(case.event.to.protocol);
    // SAFETY: the kernel passes a valid context.
    let packet = unsafe { &mut *context.skb.skb };
    let is_mutable = header::is_mutable(context, protocol);
    let question = if protocol == Protocol::Tcp {
        match case.packet.unread(context, &mut dialogue.next_out) {
            Some(span) if span.len() == 0 => return true,
            Some(span) if !is_mutable && dialogue.is_garbled == 0 => case.span = span,
            _ => {
                // Shadow mode has let it pass before, and logged it.
                case.usage.is_warned = dialogue.is_garbled as u8;
                return garbled(case, dialogue);
            }
        }
        &raw mut dialogue.question
    } else {
        case.span = case.packet.body(context);
        // A packet that is split up later could be other datagrams than the one that we read.
        if is_mutable || case.span.len() == 0 || bpf::load(&packet.gso_size) != 0 {
            return garbled(case, dialogue);
        }
        case.question.start_datagram(case.span.len());
        &raw mut case.question
    };
    // SAFETY: `read_questions` reaches that member through this reference only.
    read_questions(packet, case, dialogue, unsafe { &mut *question }) != 0
}

#[inline(always)]
fn garbled(case: &mut Case, dialogue: &mut Dialogue) -> bool {
    dialogue.is_garbled = 1;
    case.event.deed = Deed::NotDns as u8;
    case.name.set_len(0);
    judge_question(case) != 0
}

verified_once! {
    /// Gives 1 if all in the span pass.
    pub fn read_questions(packet: &mut __sk_buff, case: &mut Case, dialogue: &mut Dialogue, question: &mut Question) -> u32 {
        case.passes = 1;
        bpf::repeat(case.span.len(), |_| {
            match case.span.take(packet).map_or(question::Step::NotDns, |byte| question.feed(byte)) {
                question::Step::More => return Continue(()),
                question::Step::Asked => {
                    dialogue.open[within::<OPEN_QUESTIONS>(dialogue.asked)] = question.tag();
                    dialogue.asked = dialogue.asked.wrapping_add(1);
                    return Continue(());
                }
                question::Step::Named => {
                    case.event.deed = Deed::Lookup as u8;
                    bpf::assign(&mut case.name, &question.name);
                }
                question::Step::NotDns => {
                    (case.event.deed, dialogue.is_garbled) = (Deed::NotDns as u8, 1);
                    case.name.set_len(0);
                }
            }
            case.passes = judge_question(case);
            if case.passes != 0 && case.event.deed == Deed::Lookup as u8 { Continue(()) } else { Break(()) }
        });
        case.passes
    }
}

/// Learns from a packet from port 53. `None` if it is not part of a dialogue with a resolver.
#[inline(always)]
pub fn hear(context: &SkBuffContext, socket: *mut bpf_sock, case: &mut Case) -> Option<bool> {
    let dialogue = storage::get(&DIALOGUES, socket)?;
    rules::is_resolver_now(case).then_some(())?;
    // SAFETY: the kernel passes a valid context. `read_answers` reaches the reader through its own
    // reference only, and `busy` is a word of a map value.
    unsafe {
        let packet = &mut *context.skb.skb;
        if case.event.to.protocol != Protocol::Tcp as u8 {
            case.span = case.packet.body(context);
            case.answer.start_datagram(case.span.len());
            let answer = &raw mut case.answer;
            read_answers(packet, case, dialogue, &mut *answer);
            return Some(true);
        }
        // A segment that comes early, or at the same time as another, is dropped and sent again.
        let busy = Atomic::new(&raw mut dialogue.busy);
        if !busy.replace(0, 1) {
            return Some(false);
        }
        let span = case.packet.unread(context, &mut dialogue.next_in);
        if let Some(span) = span {
            case.span = span;
            let answer = &raw mut dialogue.answer;
            read_answers(packet, case, dialogue, &mut *answer);
        }
        busy.replace(1, 0);
        Some(span.is_some())
    }
}

verified_once! {
    pub fn read_answers(packet: &mut __sk_buff, case: &mut Case, dialogue: &mut Dialogue, answer: &mut Answer) -> u32 {
        bpf::repeat(MAX_STEPS, |_| {
            if answer.follow() {
                return Continue(());
            }
            let Some(byte) = case.span.take(packet) else { return Break(()) };
            match answer.feed(byte) {
                answer::Step::More => 0,
                answer::Step::Question => close_question(dialogue, answer),
                answer::Step::Address => learned::learn(case, answer),
            };
            Continue(())
        });
        0
    }
}

verified_once! {
    /// Lets `answer` go on only if its question is open, which it then is no more.
    fn close_question(dialogue: &mut Dialogue, answer: &mut Answer) -> u32 {
        // One round more than there are questions, to tell that none was found.
        let count = dialogue.asked.min(OPEN_QUESTIONS as u32);
        bpf::repeat(count + 1, move |index| -> ControlFlow<()> {
            let open = &mut dialogue.open[within::<OPEN_QUESTIONS>(index)];
            if index == count {
                answer.ignore();
            } else if *open == answer.tag() {
                *open = 0;
                return Break(());
            }
            Continue(())
        });
        0
    }
}
