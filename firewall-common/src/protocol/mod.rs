//! Readers for what shows a host name on the wire. Each takes one byte at a time and keeps all its
//! state in itself, so it does not matter how a message is split across packets.

pub mod answer;
mod frame;
pub mod greeting;
mod http;
pub mod question;
pub mod quic;
mod tls;

pub const DNS_PORT: u16 = 53;
