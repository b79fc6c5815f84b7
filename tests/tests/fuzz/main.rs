//! Seeded damage to what the agent and the kernel's programs read.

mod control;
mod dns;
mod tls;
mod trials;
