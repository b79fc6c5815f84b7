//! skillwall's policy engine. It does no I/O: files arrive as bytes, and what the host knows
//! arrives through [`Host`].
//!
//! [`load`] is the one strict loader. [`Config::evaluate`] defines what a verdict is, and
//! [`Tables`] is the same policy in the form that the kernel reads.

#![forbid(unsafe_code)]

mod address;
mod call;
mod cents;
mod compile;
mod confinement;
mod diagnostic;
mod domain;
mod evaluate;
mod glob;
mod host_name;
mod lesson;
pub mod limits;
mod lint;
mod load;
mod model;
mod names;
mod narrowing;
mod pattern;
mod preset;
mod printable;
mod redact;
mod remedy;
mod ruling;
mod schema;
mod selector;
mod sequence;
mod webhook;
pub mod wildcard;

pub use address::{AddressSet, Target, parse_ports, parse_target};
pub use call::{Endpoint, Judgement, ToolCall, dotted};
pub use cents::Cents;
pub use compile::{Directory, Tables};
pub use confinement::{Confinement, is_credential, parse_variable};
pub use diagnostic::{Diagnostic, Place};
pub use domain::Domain;
pub use evaluate::{Action, Connection, Greeting, Program, Subject};
pub use firewall_common::destination::Protocol;
pub use firewall_common::verdict::{Mode, RuleVerdict, Stage, Verdict};
pub use host_name::{NamePattern, NameService, parse_host_name};
pub use lesson::{Learned, Lesson};
pub use load::{
    Host, Loaded, MANAGED, Managed, Source, decode_text, definition, load, load_managed,
    load_narrowed, read_yaml,
};
pub use model::{Config, Policy, Profile, Rule, Skill};
pub use names::{ApprovalId, PublisherName, RequestId, RunId, SessionId, SkillName};
pub use narrowing::{MANIFEST_POLICY, Narrowing, Narrowings, interpreter_of, is_interpreter};
pub use preset::{Autonomy, PRESETS, Preset};
pub use printable::{printable, quoted};
pub use redact::{Sanitizer, redact_arguments, redact_text, redact_tokens, redact_value};
pub use remedy::{Attempt, remedy};
pub use ruling::{BLOCKED, Decision, QUARANTINED, Ruling};
pub use schema::schema;
pub use selector::{Remainder, Selector};
pub use sequence::{Progress, Steps};
pub use webhook::{MIN_SECRET_BYTES, Secret, Webhook};
