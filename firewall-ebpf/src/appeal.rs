//! An action whose verdict is `pending_approval` passes if a person has granted it. No other
//! verdict comes here, so a grant never beats a denial.

use core::ops::ControlFlow::{Break, Continue};

use firewall_common::event::{Fault, Header, Hold};
use firewall_common::grant::{Fingerprint, Grant, GrantKey};

use crate::bpf::{self, Atomic, Space, verified_once};
use crate::docket::{self, Docket};
use crate::maps::{GLOBALS, GRANTS, LAUNCHES};
use crate::report;

/// Takes the fingerprint of an action, one text at a time.
#[repr(C)]
pub struct Printer {
    print: Fingerprint,
    word: [u8; 8],
    /// What the next text is, and where.
    label: u64,
    address: u64,
    len: u64,
    is_user: u32,
    is_unreadable: u32,
    result: u64,
}

impl Printer {
    /// False if nobody could approve anything, as under an embedded agent.
    #[inline(always)]
    pub fn start(&mut self) -> bool {
        start_print(self) != 0
    }

    #[inline(always)]
    pub fn add(&mut self, label: u64, space: Space, address: u64, len: u64) {
        (self.label, self.address, self.len) = (label, address, len);
        self.is_user = (space == Space::User).into();
        print_text(self);
    }

    /// 0 if a text could not be read.
    #[inline(always)]
    pub fn finish(&mut self) -> u64 {
        finish_print(self);
        bpf::load(&self.result)
    }
}

verified_once! {
    fn start_print(printer: &mut Printer) -> u32 {
        let Some(globals) = GLOBALS.get(0) else { return 0 };
        (printer.print, printer.is_unreadable) = (Fingerprint::new(globals.secret), 0);
        (globals.secret[0] != 0).into()
    }
}

verified_once! {
    fn print_text(printer: &mut Printer) -> u32 {
        // With its length first, no text can pass for the end of one and the start of another.
        printer.print.add(printer.label << 32 | printer.len);
        bpf::repeat(printer.len.div_ceil(8) as u32, |_| {
            let space = if printer.is_user != 0 { Space::User } else { Space::Kernel };
            printer.word = [0; 8];
            if !bpf::copy::<8, _>(&mut printer.word, 0, space, printer.address, printer.len) {
                return Break(());
            }
            printer.print.add(u64::from_le_bytes(printer.word));
            (printer.address, printer.len) = (printer.address + 8, printer.len.saturating_sub(8));
            Continue(())
        });
        printer.is_unreadable |= u32::from(bpf::load(&printer.len) != 0);
        0
    }
}

verified_once! {
    fn finish_print(printer: &mut Printer) -> u32 {
        printer.result = if printer.is_unreadable == 0 { printer.print.finish() } else { 0 };
        0
    }
}

/// Uses up a grant for the action in `header`, if there is one, and tells whether it then passes.
#[inline(always)]
pub fn appeal(docket: &mut Docket, header: &mut Header) -> bool {
    take_grant(header) != 0 && settle_as_approved(docket, header)
}

/// Held, it was not charged; and a cap may still stop it.
#[inline(always)]
pub fn settle_as_approved(docket: &mut Docket, header: &mut Header) -> bool {
    (docket.is_approved, docket.is_quote) = (1, 0);
    docket::settle(docket, header) != 0
}

verified_once! {
    fn take_grant(header: &mut Header) -> u32 {
        let Some(launch) = LAUNCHES.get_ptr_mut(bpf::load(&header.actor.cgroup)) else { return 0 };
        // SAFETY: a hash map's value stays allocated while the program runs. Before its first exec,
        // a launch is one thread.
        let launch = unsafe { &mut *launch };
        let by_ticket = header.is_launch != 0 && take(launch.scopes.ticket, header);
        if by_ticket {
            launch.is_admitted = 1;
        }
        let is_granted = by_ticket
            || take(launch.scopes.run, header)
            || header.fault == Fault::None as u8 && take(launch.scopes.skill, header);
        is_granted.into()
    }
}

#[inline(always)]
fn take(scope: u64, header: &mut Header) -> bool {
    let Some(grant) = GRANTS.get_ptr_mut(GrantKey { scope, action: header.action }) else {
        return false;
    };
    // SAFETY: both are words of a map value.
    let (uses, until) = unsafe { (Atomic::new(&raw mut (*grant).uses), (*grant).until) };
    let is_granted = match uses.get() {
        _ if until < bpf::now() => false,
        Grant::MANY => true,
        Grant::REFUSED => {
            report::fail(header, Fault::Rejected);
            false
        }
        _ => uses.replace(Grant::ONCE, Grant::SPENT),
    };
    if is_granted {
        header.hold = Hold::Approved as u8;
    }
    is_granted
}
