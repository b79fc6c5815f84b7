//! The limits of a policy. `docs/policy.md` states each.

pub use firewall_common::tables::MAX_RULES as RULES_PER_POLICY;

/// Of all files together.
pub const FILE_BYTES: usize = 64 << 20;
/// Keys, values and list items in one file, with aliases expanded.
pub const YAML_NODES: usize = 4_000_000;
pub const POLICIES: usize = 2048;
pub const SKILLS: usize = 2048;
/// Addresses and blocks in all policies together.
pub const ADDRESSES: usize = 2_000_000;
/// Host names in all policies together.
pub const NAMES: usize = 100_000;
/// Entries in one of a skill's `read`, `write`, `unix_sockets`, `env`, `listen` and `cgroups`.
pub const GRANTS: usize = 256;
/// Of each key that ends in `_seconds`.
pub const SECONDS: u64 = 366 * 24 * 3600;
/// Sequence rules in one policy, the steps of one, and the `min_count` of a step.
pub const SEQUENCES: usize = 64;
pub const STEPS: usize = 8;
pub const STEP_COUNT: u64 = 10_000;
/// Clauses, or custom patterns, in one rule.
pub const CLAUSES: usize = 64;
/// Regexes for tool calls in all policies together, and the compiled size of each.
pub const CALL_REGEXES: usize = 4096;
pub const CALL_REGEX_BYTES: usize = 128 << 10;
/// Of a tool's name.
pub const TOOL_BYTES: usize = 256;
/// Of one glob, regex, label or id.
pub const TEXT_BYTES: usize = 8192;
/// What the braces of one path can stand for.
pub const ALTERNATIVES: usize = 1024;
/// Of the automaton for one rule's paths, or for its arguments.
pub const AUTOMATON_BYTES: usize = 4 << 20;
/// Of all automata together.
pub const AUTOMATA_BYTES: usize = 32 << 20;
/// Of the automata for one untrusted skill, and of the tables of all, on top of the policies'.
pub const MANIFEST_BYTES: usize = 1 << 20;
pub const MANIFESTS_BYTES: usize = 128 << 20;
/// Of all that the kernel is given for the policies.
pub const TABLE_BYTES: usize = 256 << 20;
/// Of `per_action_cents` and `per_mb_cents`, so that a packet's cost fits 64 bits.
pub const COST_CENTS: u64 = 100_000_000;
/// Of a cap or of reported spend.
pub const AMOUNT_CENTS: u64 = 10_000_000_000;
