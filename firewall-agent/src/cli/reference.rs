//! Generates the references in `docs/` from the code, and fails if the files are stale.

use std::fmt::Write;

use clap::{Arg, Command, CommandFactory};

use super::Cli;
use crate::http::metrics::METRICS;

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

fn row(argument: &Arg) -> String {
    let takes_value = argument.get_action().takes_values();
    let value =
        argument.get_value_names().filter(|_| takes_value).map(|names| names[0].to_string());
    let words: Vec<_> =
        argument.get_long().map(|long| format!("--{long}")).into_iter().chain(value).collect();
    let mut meaning = argument.get_help().unwrap().to_string();
    let choices: Vec<_> =
        argument.get_possible_values().iter().map(|it| it.get_name().to_owned()).collect();
    if takes_value && !choices.is_empty() {
        write!(meaning, " [one of: {}]", choices.join(", ")).unwrap();
    }
    if let Some(default) = argument.get_default_values().first().filter(|_| takes_value) {
        write!(meaning, " [default: {}]", default.display()).unwrap();
    }
    if let Some(variable) = argument.get_env() {
        write!(meaning, " [env: {}]", variable.display()).unwrap();
    }
    format!("| `{}` | {meaning} |\n", words.join(" ").replace('|', "\\|"))
}

fn describe(command: &Command, path: &str, text: &mut String) {
    write!(text, "\n### `{path}`\n\n{}.\n", command.get_about().unwrap()).unwrap();
    if command.get_arguments().next().is_some() {
        text.push_str("\n| Argument | Meaning |\n| --- | --- |\n");
        text.extend(command.get_arguments().filter(|it| !it.is_hide_set()).map(row));
    }
    for inner in command.get_subcommands() {
        describe(inner, &format!("{path} {}", inner.get_name()), text);
    }
}

#[test]
fn the_command_reference_is_current() {
    <Cli>::command().debug_assert();
    let mut text = String::new();
    describe(&<Cli>::command(), "skillwall", &mut text);
    check("commands.md", &text);
}

#[test]
fn the_metric_reference_is_current() {
    let mut text = "\n| Metric | Type | Labels | Meaning |\n| --- | --- | --- | --- |\n".to_owned();
    for metric in METRICS {
        let kind = if metric.is_counter() { "counter" } else { "gauge" };
        let labels = metric.labels.join(", ");
        writeln!(text, "| `{}` | {kind} | {labels} | {} |", metric.name, metric.help).unwrap();
    }
    check("metrics.md", &text);
}

#[test]
fn the_route_reference_is_current() {
    let mut text = "\n| Route | Needs | Does |\n| --- | --- | --- |\n".to_owned();
    for route in crate::api::openapi::public_routes() {
        let path = route.path.replace(&format!("{}/", crate::api::WORKSPACE), "");
        let needs = route.access.needs().replace("the role ", "");
        writeln!(text, "| `{} {path}` | {needs} | {} |", route.method, route.summary).unwrap();
    }
    check("api.md", &text);
}
