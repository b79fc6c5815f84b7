//! The references in `docs/` say what the code says.

use skillwall::reference;

const MARK: &str = "<!-- The rest is generated: UPDATE_DOCS=1 cargo test --release reference -->\n";

fn check(name: &str, generated: &str) {
    let path = format!("{}/../docs/{name}", env!("CARGO_MANIFEST_DIR"));
    let text = std::fs::read_to_string(&path).unwrap();
    let (written, stale) = text.split_once(MARK).unwrap();
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(&path, format!("{written}{MARK}{generated}")).unwrap();
    } else {
        assert_eq!(stale, generated, "docs/{name} is stale");
    }
}

#[test]
fn the_command_reference_is_current() {
    check("commands.md", &reference::commands());
}

#[test]
fn the_metric_reference_is_current() {
    check("metrics.md", &reference::metrics());
}

#[test]
fn the_route_reference_is_current() {
    check("api.md", &reference::routes());
}
