//! The formats that skills come in, each mapped onto one [`Manifest`](crate::Manifest).

mod document;
mod frontmatter;
mod mcp;
mod own;
mod plugin;
mod skill_json;
mod skill_md;
mod unique_keys;

use firewall_policy::decode_text;
use serde_json::Value;

use self::document::Document;
pub use self::document::line_of;
pub use self::mcp::{harmless, redacted as redact_json, servers};
pub use self::own::is_own_manifest;
pub use self::unique_keys::UniqueKeys;
use crate::finding::{FindingKind, Severity, Spot};
use crate::folder::{File, Folder, hash_of};
use crate::limits;
use crate::manifest::{Kind, Source};
use crate::package::Package;
use crate::signature::SIGNATURE_FILE;

pub const SKILL_MD: &str = "SKILL.md";
pub const SKILL_JSON: &str = "skill.json";
pub const PLUGIN_JSON: &str = ".claude-plugin/plugin.json";
/// Our own manifest, in a folder. The second name counts only if the content is ours.
pub const FOLDER_MANIFESTS: [&str; 2] = ["skillwall.json", "manifest.json"];

pub fn text_of(bytes: &[u8]) -> String {
    // A shell runs the ASCII lines of a file, whatever mark it starts with, and drops its zeros.
    let has_ascii = || bytes.split(|byte| !(b' '..=b'~').contains(byte)).any(|run| run.len() >= 32);
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] | [0xfe, 0xff, rest @ ..] | rest @ ([0, ..] | [_, 0, ..])
            if has_ascii() =>
        {
            String::from_utf8_lossy(rest).replace("\r\n", "\n")
        }
        _ => decode_text(bytes).0,
    };
    if text.contains('\0') { text.replace('\0', "") } else { text }
}

pub fn of_folder(name: &str, folder: Folder) -> Package {
    let mut package = Package::empty(name, Kind::Skill, SKILL_MD);
    package.findings = folder.findings.clone();
    if let Some(file) = folder.find(SKILL_JSON) {
        skill_json::read(&mut open(&mut package, file));
    }
    if let Some(file) = folder.find(SKILL_MD) {
        skill_md::read(&mut open(&mut package, file), &file.bytes);
    }
    if let Some(file) = folder.find(PLUGIN_JSON) {
        plugin::read(&mut open(&mut package, file), &folder);
    }
    let [ours, common] = FOLDER_MANIFESTS.map(|name| folder.find(name));
    if let Some(file) = ours.or(common.filter(|it| is_own_manifest(&it.bytes))) {
        own::read(&mut open(&mut package, file));
    }
    if package.texts.raw.is_empty()
        || folder.find(SKILL_MD).is_none()
            && folder.links.iter().any(|it| it.0.eq_ignore_ascii_case(SKILL_MD))
    {
        let message = "what declares the skill is not a file within its folder";
        package.findings.add(
            (FindingKind::InvalidManifest, Severity::Warn),
            Spot::whole(SKILL_MD),
            SKILL_MD,
            message,
        );
    }
    package.signature = folder.find(SIGNATURE_FILE).map(|file| text_of(&file.bytes));
    (package.content_hash, package.is_whole) = (folder.hash(), !folder.is_partial);
    (package.files, package.links) =
        (folder.files, folder.links.into_iter().map(|it| it.0).collect());
    package
}

/// The file that is opened last gives the name, and is the main one.
fn open<'a>(package: &'a mut Package, file: &File) -> Document<'a> {
    package.main_file.clone_from(&file.path);
    let document = Document::new(package, &file.path, &file.bytes);
    document.package.texts.raw.insert(file.path.clone(), document.text.clone());
    document
}

pub fn of_manifest(name: &str, file: &str, bytes: &[u8]) -> Package {
    let mut package = Package::empty(name, Kind::Skill, file);
    let mut document = Document::new(&mut package, file, bytes);
    let (content, text) = (own::read(&mut document), document.text);
    package.content_hash = match content {
        Some(content) => {
            package.texts.raw.insert(file.to_owned(), text);
            hash_of(content.to_string().as_bytes())
        }
        // It may be a broken configuration, with credentials in it.
        None => hash_of(bytes),
    };
    package
}

pub fn server_names(bytes: &[u8], file: &str) -> Option<Vec<String>> {
    let root: Value = serde_json::from_str(&text_of(bytes)).ok()?;
    let servers = servers(&root, file)?;
    (servers.len() <= limits::ITEMS).then(|| servers.into_keys().map(str::to_owned).collect())
}

pub fn of_server(name: &str, file: &str, bytes: &[u8]) -> Option<Package> {
    let mut package = Package::empty(name, Kind::McpServer, file);
    package.manifest.source = Some(Source::ByoMcp);
    let mut document = Document::new(&mut package, file, bytes);
    let root = document.json(Severity::Error)?;
    let entry = servers(&root, file)?.remove(name)?;
    mcp::read(&mut document, name, entry);
    let shown = format!("{:#}", mcp::redacted(entry));
    package.content_hash = hash_of(mcp::pinned(entry).to_string().as_bytes());
    package.texts.raw.insert(file.to_owned(), shown);
    Some(package)
}
