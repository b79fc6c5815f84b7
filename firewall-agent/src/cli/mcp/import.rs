//! From the `mcpServers` of an agent's configuration to what the API takes.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use firewall_policy::{SkillName, quoted};
use firewall_skill::server_entries;
use serde_json::{Value, json};

use crate::output;

/// Each by name, or why it cannot be used. Those that are off, and the gateway itself, are left out.
pub fn servers(file: &Path) -> Result<Vec<(String, Result<Value>)>> {
    let mut servers = Vec::new();
    for (name, entry) in server_entries(file)? {
        let is_gateway =
            entry["command"].as_str().is_some_and(|it| Path::new(it).ends_with("skillwall"))
                && entry["args"].as_array().is_some_and(|it| it.contains(&json!("mcp")))
                || entry["url"].as_str().is_some_and(|it| it.ends_with(crate::mcp::web::PATH));
        if is_gateway || entry["disabled"] == true {
            let cause = if is_gateway { "is the gateway" } else { "is disabled" };
            output::note(&format!("{} {cause}, and was left out", quoted(&name)));
        } else {
            servers.push((name.clone(), server(&name, &entry)));
        }
    }
    Ok(servers)
}

fn server(name: &str, entry: &Value) -> Result<Value> {
    let name: SkillName = name.parse().map_err(anyhow::Error::msg)?;
    let kind = entry["type"].as_str().unwrap_or_default().to_ascii_lowercase();
    ensure!(
        !["sse", "ws"].contains(&kind.as_str()),
        "the gateway speaks stdio and Streamable HTTP, and not {kind}"
    );
    let url = ["url", "serverUrl", "httpUrl"].into_iter().find_map(|key| entry.get(key));
    let keys: &[&str] =
        if url.is_some() { &["command", "headers"] } else { &["command", "args", "env", "cwd"] };
    let mut server = json!({ "name": name });
    for (key, value) in keys.iter().map(|&key| (key, &entry[key])).chain(url.map(|it| ("url", it)))
    {
        let is_shaped = match key {
            "args" => value.is_array(),
            "env" | "headers" => value.is_object(),
            _ => value.is_string(),
        };
        if !value.is_null() {
            ensure!(is_shaped, "`{key}` has the wrong type");
            server[key] = expanded(value).with_context(|| format!("in `{key}`"))?;
        }
    }
    Ok(server)
}

/// Numbers and booleans become text, as on a command line.
fn expanded(value: &Value) -> Result<Value> {
    match value {
        Value::String(text) => expand(text).map(Value::from),
        Value::Array(items) => items.iter().map(expanded).collect(),
        Value::Object(keys) => keys.iter().map(|(key, it)| Ok((key, expanded(it)?))).collect(),
        Value::Null => bail!("a value is null"),
        other => Ok(other.to_string().into()),
    }
}

/// `${NAME}`, `${env:NAME}` and `${NAME:-default}`, from our own environment.
fn expand(mut text: &str) -> Result<String> {
    let mut all = String::new();
    while let Some((before, (inside, after))) =
        text.split_once("${").and_then(|(before, rest)| Some((before, rest.split_once('}')?)))
    {
        let (name, default) =
            inside.split_once(":-").map_or((inside, None), |(name, it)| (name, Some(it)));
        let name = name.strip_prefix("env:").unwrap_or(name);
        let value =
            std::env::vars_os().find(|it| it.0 == name).and_then(|it| it.1.into_string().ok());
        let value = value.or(default.map(str::to_owned));
        let value = value.with_context(|| {
            format!("the variable {} is not set; `sudo -E` keeps yours", quoted(name))
        })?;
        all.extend([before, &value]);
        text = after;
    }
    Ok(all + text)
}
