//! The exit codes of `skillwall run` that are not the command's own.

use firewall_policy::Verdict;

pub const HELD: u8 = 75;
pub const FAILED: u8 = 125;
pub const DENIED: u8 = 126;
pub const NOT_FOUND: u8 = 127;

/// `verdict` is the kernel's on the command itself, and `status` is how its process ended.
pub fn of_launch(verdict: Option<Verdict>, status: u8) -> u8 {
    match verdict {
        Some(Verdict::PendingApproval) => HELD,
        Some(Verdict::Deny) => DENIED,
        _ => status,
    }
}
