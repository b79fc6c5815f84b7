//! The generated parts of `docs/`, for the test that keeps them current. The program has no use for them.

use std::fmt::Write;

use clap::{Arg, Command, CommandFactory};

use super::Cli;
use crate::http::metrics::METRICS;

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

pub fn commands() -> String {
    <Cli>::command().debug_assert();
    let mut text = String::new();
    describe(&<Cli>::command(), "skillwall", &mut text);
    text
}

pub fn metrics() -> String {
    let mut text = "\n| Metric | Type | Labels | Meaning |\n| --- | --- | --- | --- |\n".to_owned();
    for metric in METRICS {
        let kind = if metric.is_counter() { "counter" } else { "gauge" };
        let labels = metric.labels.join(", ");
        writeln!(text, "| `{}` | {kind} | {labels} | {} |", metric.name, metric.help).unwrap();
    }
    text
}

pub fn routes() -> String {
    let mut text = "\n| Route | Needs | Does |\n| --- | --- | --- |\n".to_owned();
    for route in crate::api::openapi::public_routes() {
        let path = route.path.replace(&format!("{}/", crate::api::WORKSPACE), "");
        let needs = route.access.needs().replace("the role ", "");
        writeln!(text, "| `{} {path}` | {needs} | {} |", route.method, route.summary).unwrap();
    }
    text
}
