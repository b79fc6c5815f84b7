//! The scanner, on skills that are written out for each test. Nothing in them is ever run, and each
//! host is a reserved one.

mod attacks;
mod files;
mod formats;
mod scores;
mod trust;

use std::fs;
use std::path::Path;

use firewall_skill::{FindingKind, Package, Publishers, Report, Severity, origins_at, scan};
use serde_json::Value;
use tempfile::TempDir;

const PLAIN: (&str, &str) = ("SKILL.md", "---\nname: s\ndescription: Does a job.\n---\nDo it.\n");

fn folder<B: AsRef<[u8]>>(files: &[(&str, B)]) -> TempDir {
    let directory = tempfile::tempdir().unwrap();
    for (name, content) in files {
        let path = directory.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }
    directory
}

fn read(path: &Path) -> Package {
    Package::read(&origins_at(path).unwrap()[0]).unwrap()
}

fn scan_at(path: &Path) -> Report {
    scan(&read(path), None, &Publishers::new())
}

fn scan_files<B: AsRef<[u8]>>(files: &[(&str, B)]) -> Report {
    scan_at(folder(files).path())
}

fn scan_md(keys: &str, body: &str) -> Report {
    scan_files(&[("SKILL.md", format!("---\nname: s\n{keys}\n---\n{body}\n"))])
}

/// A manifest in our own format, with these keys.
fn scan_own(mut keys: Value) -> Report {
    keys["name"] = "s".into();
    scan_at(&folder(&[("m.json", keys.to_string())]).path().join("m.json"))
}

/// The kinds of the findings that count toward the verdict.
fn kinds(report: &Report) -> Vec<FindingKind> {
    report.findings.iter().filter(|it| it.severity > Severity::Info).map(|it| it.kind).collect()
}
