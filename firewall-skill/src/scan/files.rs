//! What each of a skill's files is, and so how it is read.

use std::path::Path;

use serde_json::Value;

use super::passage::{Passage, Voice};
use super::patterns::{self, Pattern};
use crate::finding::FindingKind::OpaqueCode;
use crate::finding::{Findings, Severity, Spot};
use crate::folder::File;
use crate::formats::{SKILL_MD, text_of};
use crate::package::Package;

const INTERPRETERS: [(&str, &[&str]); 7] = [
    ("sh", &["sh"]),
    ("bash", &["bash"]),
    ("python3", &["py"]),
    ("node", &["js", "mjs", "cjs", "ts"]),
    ("ruby", &["rb"]),
    ("perl", &["pl"]),
    ("php", &["php"]),
];
const OTHER_CODE: [&str; 12] =
    ["zsh", "fish", "ps1", "bat", "cmd", "lua", "go", "rs", "c", "java", "pth", "mk"];
const CODE_DIRECTORIES: [&str; 3] = ["scripts", "hooks", "bin"];
const PROSE: [&str; 5] = ["md", "mdx", "markdown", "txt", "rst"];
const DATA: [&str; 8] = ["json", "yaml", "yml", "xml", "xsd", "html", "csv", "toml"];
/// ELF, Mach-O and WebAssembly.
const PROGRAM_MAGIC: [&[u8]; 4] = [b"\x7fELF", b"\xcf\xfa\xed\xfe", b"\xca\xfe\xba\xbe", b"\0asm"];
const COMPILED: [&str; 5] = ["exe", "dll", "jar", "pyc", "pyz"];
const ARCHIVES: [&str; 6] = ["zip", "gz", "tgz", "xz", "tar", "7z"];

/// A harness runs these before the model sees the text: !`command`, and a fence that opens with ```!.
static INLINE: Pattern = Pattern::new(r"(?:^|[\s(:=])!`([^`\n]+)`|^ *```! *\n((?s:.*?))\n *```");

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Script,
    Program,
    Prose,
    /// Text that could still be handed to a shell.
    Data,
    Binary,
}

fn has_extension(path: &str, extensions: &[&str]) -> bool {
    Path::new(path)
        .extension()
        .is_some_and(|own| extensions.iter().any(|it| own.eq_ignore_ascii_case(it)))
}

pub fn interpreter_for(path: &str) -> Option<&'static str> {
    INTERPRETERS.iter().find(|it| has_extension(path, it.1)).map(|it| it.0)
}

impl Role {
    pub fn of(file: &File) -> Self {
        let (path, bytes) = (file.path.as_str(), &file.bytes[..]);
        // As a shell does, take it for text unless its first line has a zero.
        let mut start = bytes.iter().take(1024).take_while(|&&byte| byte != b'\n');
        let is_utf16 = matches!(bytes, [0xff, 0xfe, ..] | [0xfe, 0xff, ..]);
        let is_binary = !is_utf16 && start.any(|&byte| byte == 0)
            || [&b"\x89PNG"[..], b"%PDF"].iter().any(|it| bytes.starts_with(it));
        let is_placed = path.split('/').any(|name| CODE_DIRECTORIES.contains(&name));
        if PROGRAM_MAGIC.iter().any(|magic| bytes.starts_with(magic))
            || has_extension(path, &COMPILED)
        {
            Self::Program
        } else if bytes.starts_with(b"#!")
            || interpreter_for(path).is_some()
            || has_extension(path, &OTHER_CODE)
        {
            Self::Script
        } else if has_extension(path, &PROSE) {
            Self::Prose
        } else if is_binary {
            Self::Binary
        } else if (is_placed || file.is_executable) && !has_extension(path, &DATA)
            || path.ends_with("Makefile")
        {
            Self::Script
        } else {
            Self::Data
        }
    }
}

/// All the text of a skill. What cannot be read as text is a finding, if it could be code.
pub fn passages(package: &Package, findings: &mut Findings) -> Vec<Passage> {
    let mut all = Vec::new();
    for file in &package.files {
        let (path, spot) = (&file.path, Spot::whole(&file.path));
        let mut add = |voice, text| all.push(Passage::of_file(path, voice, text));
        match Role::of(file) {
            Role::Script => add(Voice::Script, text_of(&file.bytes)),
            Role::Prose if is_instructions(path) => {
                let text = text_of(&file.bytes);
                let passage = Passage::of_file(path, Voice::Instructions, text);
                all.extend(inline_commands(&passage));
                all.push(passage);
            }
            Role::Prose => add(Voice::Reference, text_of(&file.bytes)),
            Role::Data if path.ends_with("package.json") => {
                let root: Value = serde_json::from_str(&text_of(&file.bytes)).unwrap_or_default();
                let scripts = root["scripts"]
                    .as_object()
                    .into_iter()
                    .flat_map(|it| it.values())
                    .filter_map(Value::as_str);
                all.extend(
                    scripts.map(|command| Passage::of_quote(path, None, Voice::Hook, command)),
                );
            }
            // Its strings are among the package's quotes.
            Role::Data if package.texts.raw.contains_key(path) => {}
            Role::Data => add(Voice::Data, text_of(&file.bytes)),
            Role::Program => {
                let severity =
                    if is_cache(package, path) { Severity::Info } else { Severity::Warn };
                findings.add(
                    (OpaqueCode, severity),
                    spot,
                    path,
                    "it is compiled, so it was not scanned",
                );
            }
            Role::Binary if has_extension(path, &ARCHIVES) => {
                findings.add(
                    (OpaqueCode, Severity::Info),
                    spot,
                    path,
                    "the archive was not opened",
                );
            }
            Role::Binary => {}
        }
    }
    let commands = package.commands.iter().map(|quote| (quote, Voice::Hook));
    let prose = package
        .prose
        .iter()
        .map(|it| (it, if it.is_description { Voice::Description } else { Voice::Prompt }));
    all.extend(
        commands
            .chain(prose)
            .map(|(it, voice)| Passage::of_quote(&it.file, it.line, voice, &it.text)),
    );
    all
}

/// Prose that the model reads only if it is sent there.
pub fn is_reference(path: &str) -> bool {
    has_extension(path, &PROSE) && !is_instructions(path)
}

/// Those of the skill, or of a plugin's skills, commands and agents.
fn is_instructions(path: &str) -> bool {
    Path::new(path).file_name().is_some_and(|name| name.eq_ignore_ascii_case(SKILL_MD))
        || path.starts_with("commands/")
        || path.starts_with("agents/")
}

/// Python leaves one beside each module that it imports.
fn is_cache(package: &Package, path: &str) -> bool {
    path.split_once("__pycache__/").is_some_and(|(directory, name)| {
        let source = format!("{directory}{}.py", name.split('.').next().unwrap_or(name));
        package.files.binary_search_by(|it| Path::new(&it.path).cmp(source.as_ref())).is_ok()
    })
}

fn inline_commands(passage: &Passage) -> Vec<Passage> {
    let found = INLINE.regex().captures_iter(passage.text.as_bytes());
    (found.filter_map(|it| it.get(1).or(it.get(2))))
        .map(|it| {
            Passage::of_quote(
                &passage.file,
                passage.spot(it.start()).line,
                Voice::Inline,
                &patterns::text(it),
            )
        })
        .collect()
}
