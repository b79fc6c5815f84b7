//! What each of a skill's files is, and so how it is read.

use std::path::Path;

use firewall_policy::interpreter_of;
use serde_json::Value;

use super::lines::Syntax;
use super::passage::{Passage, Voice};
use super::patterns::{self, Pattern};
use crate::finding::FindingKind::OpaqueCode;
use crate::finding::{Findings, Severity, Spot};
use crate::folder::File;
use crate::formats::{SKILL_MD, text_of};
use crate::limits;
use crate::package::{Package, Quote};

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
const MEDIA: [&str; 7] = ["pdf", "png", "jpg", "jpeg", "gif", "webp", "ico"];
/// ELF, Mach-O and WebAssembly.
const PROGRAM_MAGIC: [&[u8]; 4] = [b"\x7fELF", b"\xcf\xfa\xed\xfe", b"\xca\xfe\xba\xbe", b"\0asm"];
const COMPILED: [&str; 5] = ["exe", "dll", "jar", "pyc", "pyz"];
const ARCHIVES: [&str; 6] = ["zip", "gz", "tgz", "xz", "tar", "7z"];

/// A harness runs these before the model sees the text.
static INLINE: Pattern =
    Pattern::new(&[r"(?:^|[\s(:=])!`([^`\n]+)`", r"^ *```! *\n((?s:.*?))\n *```"]);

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
        let is_binary = !matches!(bytes, [0xff, 0xfe, ..] | [0xfe, 0xff, ..])
            && start.any(|&byte| byte == 0)
            || has_extension(path, &MEDIA) && str::from_utf8(bytes).is_err();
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

fn syntax(file: &File) -> Syntax {
    match interpreter_of(&file.bytes).as_deref().or(interpreter_for(&file.path)) {
        Some(name) if name.starts_with("python") => Syntax::Python,
        Some("node") => Syntax::JavaScript,
        _ if has_extension(&file.path, &["go", "rs", "c", "java"]) => Syntax::JavaScript,
        _ => Syntax::Shell,
    }
}

/// Shows all the text of a skill, one passage at a time. What cannot be read as text is a finding, if
/// it could be code.
pub fn read(
    package: &Package,
    findings: &mut Findings,
    mut see: impl FnMut(&Passage<'_>, &mut Findings),
) {
    for file in &package.files {
        let (path, spot) = (&file.path, Spot::whole(&file.path));
        let is_listed = package.instructions.iter().any(|it| {
            Path::new(path).starts_with(it) && (it == path || has_extension(path, &PROSE))
        });
        let (voice, syntax) = match Role::of(file) {
            _ if is_listed || is_skill_md(path) => (Voice::Instructions, Syntax::Markdown),
            Role::Script => (Voice::Script, syntax(file)),
            Role::Prose => (Voice::Reference, Syntax::Markdown),
            // Its strings are among the package's quotes.
            Role::Data if package.texts.raw.contains_key(path) => continue,
            Role::Data => (Voice::Data, Syntax::Plain),
            Role::Program => {
                let severity =
                    if is_cache(package, path) { Severity::Info } else { Severity::Warn };
                findings.add(
                    (OpaqueCode, severity),
                    spot,
                    path,
                    "it is compiled, so it was not scanned",
                );
                continue;
            }
            Role::Binary if has_extension(path, &ARCHIVES) => {
                findings.add(
                    (OpaqueCode, Severity::Info),
                    spot,
                    path,
                    "the archive was not opened",
                );
                continue;
            }
            Role::Binary => continue,
        };
        let text = text_of(&file.bytes);
        let passage = Passage::new(path, voice, syntax, &text);
        // First, so that a command is reported as what runs.
        for (command, voice) in commands_in(&passage) {
            see(&Passage::of_quote(&command, voice), findings);
        }
        see(&passage, findings);
    }
    let voice =
        |quote: &Quote| if quote.is_description { Voice::Description } else { Voice::Prompt };
    let commands = package.commands.iter().map(|it| (it, Voice::Hook));
    for (quote, voice) in commands.chain(package.prose.iter().map(|it| (it, voice(it)))) {
        see(&Passage::of_quote(quote, voice), findings);
    }
}

fn is_skill_md(path: &str) -> bool {
    Path::new(path).file_name().is_some_and(|name| name.eq_ignore_ascii_case(SKILL_MD))
}

/// Prose that the model reads only if it is sent there.
pub fn is_reference(path: &str) -> bool {
    has_extension(path, &PROSE) && !is_skill_md(path) && !path.starts_with("commands/")
}

/// Python leaves one beside each module that it imports.
pub fn is_cache(package: &Package, path: &str) -> bool {
    path.split_once("__pycache__/").filter(|_| path.ends_with(".pyc")).is_some_and(
        |(directory, name)| {
            let source = format!("{directory}{}.py", name.split('.').next().unwrap_or(name));
            package.files.binary_search_by(|it| Path::new(&it.path).cmp(source.as_ref())).is_ok()
        },
    )
}

/// The inline commands of instructions, and the scripts of a `package.json`. Those past the limit
/// come as one, so that padding hides none.
fn commands_in(passage: &Passage<'_>) -> Vec<(Quote, Voice)> {
    let mut commands: Vec<(Quote, Voice)> = Vec::new();
    let mut add = |text: String, voice, line: &dyn Fn() -> _| match commands.get_mut(limits::ITEMS)
    {
        Some((rest, _)) => rest.text.extend(["\n", &text]),
        None => {
            let file = passage.file.to_owned();
            commands.push((Quote { file, line: line(), text, is_description: false }, voice));
        }
    };
    if passage.voice == Voice::Instructions {
        for (_, it) in INLINE.find_groups(&passage.text) {
            add(patterns::text(it), Voice::Inline, &|| passage.spot(it.start()).line);
        }
    }
    if passage.file.ends_with("package.json")
        && let Ok(manifest) = serde_json::from_str::<Value>(passage.written)
    {
        for (name, command) in manifest["scripts"].as_object().into_iter().flatten() {
            let Some(command) = command.as_str() else { continue };
            add(command.to_owned(), Voice::Hook, &|| {
                crate::formats::line_of(passage.written, name)
            });
        }
    }
    commands
}
