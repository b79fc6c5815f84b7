//! How much of a skill is read. `docs/scanner.md` states each limit.

/// A larger file is a finding, and only its first [`HEAD_BYTES`] are read.
pub const FILE_BYTES: u64 = 8 << 20;
pub const HEAD_BYTES: u64 = 1 << 20;
/// Of all the files of one skill.
pub const FOLDER_BYTES: u64 = 128 << 20;
/// Files, links and directories of one skill.
pub const ENTRIES: usize = 50_000;
pub const DEPTH: usize = 64;
pub const FRONTMATTER_BYTES: usize = 64 << 10;
/// Of one list in a manifest.
pub const ITEMS: usize = 256;
/// Of one item in such a list, or of a name.
pub const ITEM_BYTES: usize = 1024;
/// The texts and commands of a skill's manifests together.
pub const STRINGS: usize = 16_384;
/// Of one kind and severity, in one report.
pub const FINDINGS: usize = 50;
