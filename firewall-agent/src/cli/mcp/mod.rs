//! `skillwall mcp`: the gateway on stdio, and the servers behind it.

mod import;
mod stdio;

use std::path::PathBuf;

use anyhow::{Context, Result};
use firewall_policy::{Mode, RunId, SessionId, SkillName};
use firewall_skill::Tier;
use serde_json::{Value, json};

use super::api::Api;
use super::{one_of, secret};
use crate::mcp::Client;
use crate::moment::Period;
use crate::output::{self, or_dash};
use crate::records::path_text;
use crate::views::{Auth, ServerState, ServerView, ToolStatus, ToolView};

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub struct Options {
    /// The run that the calls are charged to [default: a new one]
    #[arg(long, value_name = "ID")]
    run_id: Option<RunId>,
    /// A label of your own for their events
    #[arg(long, value_name = "ID")]
    session: Option<SessionId>,
    /// The skill that makes them
    #[arg(long, value_name = "NAME")]
    skill: Option<SkillName>,

    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Put the `mcpServers` of a configuration behind the gateway
    Import {
        /// Such as .mcp.json or claude_desktop_config.json
        file: PathBuf,
        #[command(flatten)]
        terms: Terms,
    },
    /// Put one server behind the gateway, or change how it is reached
    Add {
        /// What its tools start with
        name: SkillName,
        /// Where it serves Streamable HTTP
        #[arg(long, required_unless_present = "command", conflicts_with = "command")]
        url: Option<String>,
        /// A file with its bearer token
        #[arg(long, value_name = "FILE", conflicts_with = "command")]
        bearer_file: Option<PathBuf>,
        /// A file with USER:PASSWORD
        #[arg(long, value_name = "FILE", conflicts_with_all = ["command", "bearer_file"])]
        basic_file: Option<PathBuf>,
        /// Keep the value that this variable has now, for the command
        #[arg(long, value_name = "NAME", conflicts_with = "url", value_parser = super::run::Variable)]
        env: Vec<String>,
        #[command(flatten)]
        terms: Terms,
        /// The command that serves on stdio, and its arguments
        #[arg(last = true)]
        command: Vec<String>,
    },
    /// List the servers
    List,
    /// Show a server's tools, and all of each that is held for review
    Tools {
        /// The server
        name: SkillName,
    },
    /// Pin tools that are held for review
    Approve {
        /// The server
        name: SkillName,
        /// Names, or hashes to pin just what you read [default: all that are held]
        tools: Vec<String>,
    },
    /// Remove a server and its skill
    Remove {
        /// The server
        name: SkillName,
    },
}

#[derive(clap::Args)]
struct Terms {
    /// How far it is trusted [default: untrusted, or approved if the policy lists it]
    #[arg(long, ignore_case = true, value_parser = one_of(Tier::NAMES, Tier::from_name))]
    tier: Option<Tier>,
    /// Its mode, whatever the scan says
    #[arg(long, ignore_case = true, value_parser = one_of(Mode::NAMES, Mode::from_name))]
    mode: Option<Mode>,
    /// How long one call may take [default: 60s]
    #[arg(long, value_name = "TIME")]
    timeout: Option<Period>,
    /// Whom a command runs as [default: the sudo caller, else nobody]
    #[arg(long, value_name = "USER")]
    user: Option<String>,
    /// Let a command read and execute this file, or all below this directory
    #[arg(long, value_name = "PATH")]
    read: Vec<PathBuf>,
    /// Let it write there too
    #[arg(long, value_name = "PATH")]
    write: Vec<PathBuf>,
}

impl Terms {
    /// A command runs where and with the PATH that `skillwall run` would have now.
    fn register(&self, mut server: Value, api: Api<'_>) -> Result<ServerView> {
        if !server["command"].is_null() {
            let absolute = |path: &PathBuf| std::path::absolute(path).map(path_text);
            let by_sudo = std::env::var("SUDO_UID").ok().filter(|it| it != "0");
            server["user"] = json!(self.user.clone().or(by_sudo));
            server["read"] = self.read.iter().map(absolute).collect::<Result<_, _>>()?;
            server["write"] = self.write.iter().map(absolute).collect::<Result<_, _>>()?;
            server["cwd"] = absolute(&server["cwd"].as_str().unwrap_or(".").into())?.into();
            if let Some(path) =
                std::env::var("PATH").ok().filter(|_| server["env"]["PATH"].is_null())
            {
                server["env"]["PATH"] = path.into();
            }
        }
        (server["tier"], server["mode"], server["timeout"]) =
            (json!(self.tier), json!(self.mode), json!(self.timeout));
        let view: ServerView = api.send("POST", "mcp/servers", server)?;
        advise(&view);
        Ok(view)
    }
}

fn advise(ServerView { name, mode, state, error, held_count, tier, transport, .. }: &ServerView) {
    if *mode != Mode::Allow {
        output::note(&format!(
            "\"{name}\" is in the mode {mode}; `skillwall skill show {name}` says why"
        ));
    } else if *state == ServerState::Failed {
        output::note(&format!(
            "warning: \"{name}\" cannot be reached yet: {}",
            or_dash(error.as_ref())
        ));
        if *tier == Some(Tier::Untrusted) && transport == "stdio" {
            output::note(&format!(
                "it is untrusted, so it has no network; `skillwall skill approve {name}` leaves it to the policy"
            ));
        }
    }
    if *held_count > 0 {
        output::note(&format!(
            "tools of \"{name}\" are held for review; `skillwall mcp tools {name}` shows them"
        ));
    }
}

pub fn run(Options { run_id, session, skill, command }: Options, api: Api<'_>) -> Result<u8> {
    let Some(command) = command else {
        let run = run_id.unwrap_or_else(|| RunId::numbered(rand::random()));
        return stdio::serve(api.socket, Client { run, session, skill }).map(|()| 0);
    };
    let (mut servers, mut code) = (Vec::new(), 0);
    match command {
        Command::Import { file, terms } => {
            for (name, server) in import::servers(&file)? {
                match server.and_then(|it| terms.register(it, api)) {
                    Ok(view) => servers.push(view),
                    Err(error) => {
                        output::note(&format!("\"{name}\" was not imported: {error:#}"));
                        code = 1;
                    }
                }
            }
        }
        Command::Add { name, url, bearer_file, basic_file, env, terms, command } => {
            let mut server =
                json!({ "name": name, "url": url, "auth": auth(bearer_file, basic_file)? });
            if let Some((program, arguments)) = command.split_first() {
                (server["command"], server["args"]) = (json!(program), json!(arguments));
            }
            for name in env {
                server["env"][&name] = std::env::var(&name)
                    .ok()
                    .with_context(|| format!("{name} is not set, or is not text"))?
                    .into();
            }
            servers.push(terms.register(server, api)?);
        }
        Command::List => servers = api.all("mcp/servers", json!({}))?,
        Command::Remove { name } => {
            servers.push(api.send("DELETE", &format!("mcp/servers/{name}"), json!({}))?)
        }
        Command::Tools { name } => {
            return show_tools(api.get(&format!("mcp/servers/{name}"), json!({}))?, api);
        }
        Command::Approve { name, tools } => {
            return show_tools(
                api.send(
                    "POST",
                    &format!("mcp/servers/{name}/approve"),
                    json!({ "tools": tools }),
                )?,
                api,
            );
        }
    }
    let head = ["SERVER", "STATE", "MODE", "TIER", "TOOLS", "HELD", "TARGET"];
    api.list(head, servers, |it: ServerView| {
        let (tools, held) = (it.tool_count.to_string(), it.held_count.to_string());
        [
            it.name.to_string(),
            it.state.to_string(),
            it.mode.to_string(),
            or_dash(it.tier),
            tools,
            held,
            it.target,
        ]
    })?;
    Ok(code)
}

fn auth(bearer: Option<PathBuf>, basic: Option<PathBuf>) -> Result<Option<Auth>> {
    let Some(path) = basic else {
        return bearer.map(|it| Ok(Auth::Bearer { token: secret::read(&it)? })).transpose();
    };
    let text = secret::read(&path)?;
    let (username, password) = text
        .split_once(':')
        .with_context(|| format!("{} must have USER:PASSWORD", path.display()))?;
    Ok(Some(Auth::Basic { username: username.to_owned(), password: password.to_owned() }))
}

fn show_tools(server: ServerView, api: Api<'_>) -> Result<u8> {
    server.error.inspect(|it| output::note(&format!("warning: it cannot be reached: {it}")));
    let tools = server.tools.unwrap_or_default();
    let held = tools.iter().filter(|it| it.status != ToolStatus::Pinned && !api.json);
    let details: Vec<_> = held.flat_map(details).collect();
    api.list(["TOOL", "STATUS", "HASH"], tools, |it| [it.name, it.status.to_string(), it.hash])?;
    details.iter().try_for_each(|it| output::line(it))?;
    Ok(0)
}

fn details(tool: &ToolView) -> Vec<String> {
    let mut lines = vec![String::new(), format!("{} is {}:", tool.name, tool.status)];
    lines.extend(
        tool.findings.iter().map(|it| format!("  {}: {} ({})", it.kind, it.message, it.target)),
    );
    let versions = tool.pinned.iter().map(|it| ('-', it)).chain([('+', &tool.definition)]);
    for (mark, definition) in versions {
        lines.extend(format!("{definition:#}").lines().map(|line| format!("{mark} {line}")));
    }
    lines
}
