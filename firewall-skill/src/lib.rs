//! Skills, MCP servers and plugins as files. This crate reads them, runs nothing and writes nothing.
//!
//! [`discover`] finds them, [`Package::read`] maps each format onto one [`Manifest`], and [`scan`]
//! gives a [`Report`]. [`trust`] says what follows from a report, and what a skill is held to.

#![forbid(unsafe_code)]

mod calls;
mod discover;
mod finding;
mod folder;
mod formats;
pub mod limits;
mod manifest;
mod observed;
mod package;
mod sarif;
mod scan;
mod score;
mod signature;
mod summary;
mod tools;
pub mod trust;
mod words;

pub use calls::{Claim, Use, findings_in_tool};
pub use discover::{Discovery, Origin, discover, origins_at, server_entries};
pub use finding::{Finding, FindingKind, Severity};
pub use folder::Stamp;
pub use formats::{UniqueKeys, redact_json};
pub use manifest::{Access, FileScope, Kind, Manifest, Scopes, ScriptPermissions, Source, Tier};
pub use observed::Observed;
pub use package::{Contents, Package, Texts};
pub use sarif::sarif;
pub use scan::{Report, scan};
pub use score::{Assessment, RiskBand, Safety, SafetyLabel, ScanVerdict};
pub use signature::{Provenance, PublicKey, Publishers, SIGNATURE_FILE, SecretKey, Verification};
pub use summary::Summary;
