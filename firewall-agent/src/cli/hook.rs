//! `skillwall hook claude-code`. That agent goes ahead after any failure of a hook but exit code 2, so
//! every failure here is that.

use std::io::Read;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use firewall_policy::{RunId, SessionId, SkillName, Verdict, decode_text};
use firewall_skill::UniqueKeys;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::api::{Api, read_reply};
use super::secret;
use crate::records::path_text;
use crate::views::{Audience, CallRequest, CallVerdict, Notices};
use crate::{http, launch, output};

pub const FAILED: u8 = 2;
/// The agent's own time limit for the hook is longer, as that one lets the call go ahead.
const PATIENCE: Duration = Duration::from_secs(10);
const THEIR_PATIENCE_SECONDS: u32 = 30;
/// After a tool has run, its output is in there too.
const MAX_INPUT_BYTES: u64 = 64 << 20;
const BEFORE: &str = "PreToolUse";
const AFTER: [&str; 2] = ["PostToolUse", "PostToolUseFailure"];

#[derive(clap::Subcommand)]
pub enum Command {
    /// Answer Claude Code's tool hooks, from JSON on stdin; exit 2 on any failure
    ClaudeCode(Options),
}

#[derive(clap::Args)]
pub struct Options {
    /// Print the settings that install it, with the other flags that are given
    #[arg(long)]
    print_settings: bool,
    /// The skill that owns the calls which no other does
    #[arg(long, value_name = "NAME")]
    skill: Option<SkillName>,
    /// The run that they are charged to [default: the session's id]
    #[arg(long, value_name = "ID", env = launch::RUN_ID)]
    run_id: Option<RunId>,
    /// The name under which the agent has `skillwall mcp`, whose calls are judged there
    #[arg(long, value_name = "NAME")]
    gateway: Option<String>,
    /// Ask this API in place of the control socket, which is closed inside a run
    #[arg(long, requires = "token_file")]
    url: Option<String>,
    /// A file with a gateway token for it
    #[arg(long, value_name = "FILE", requires = "url")]
    token_file: Option<PathBuf>,
}

#[derive(Deserialize)]
struct Input {
    hook_event_name: Option<String>,
    session_id: Option<SessionId>,
    tool_name: Option<String>,
    #[serde(default)]
    tool_input: Value,
    tool_use_id: Option<String>,
}

pub fn run(Command::ClaudeCode(options): Command, api: Api<'_>) -> Result<()> {
    if options.print_settings {
        return format!("{:#}", options.settings(api)?).lines().try_for_each(output::line);
    }
    let fail = |cause: &str| {
        output::note(cause);
        std::process::exit(FAILED.into())
    };
    std::panic::set_hook(Box::new(move |panic| fail(&panic.to_string())));
    std::thread::spawn(move || {
        std::thread::sleep(PATIENCE);
        fail(&format!("there was no answer within {PATIENCE:?}"))
    });

    let input = read_input().context("the hook's input is not valid")?;
    let event = input.hook_event_name.clone().unwrap_or_else(|| BEFORE.to_owned());
    let answer = match event.as_str() {
        BEFORE => {
            options.before(input, api).context("the call could not be judged, so it is blocked")?
        }
        after if AFTER.contains(&after) => options.after(input, api)?,
        other => anyhow::bail!("this hook is for {BEFORE} and {}, and not for {other}", AFTER[0]),
    };
    answer.map_or(Ok(()), |mut answer| {
        answer["hookEventName"] = event.into();
        output::json(&json!({ "hookSpecificOutput": answer }))
    })
}

fn read_input() -> Result<Input> {
    let mut bytes = Vec::new();
    std::io::stdin().take(MAX_INPUT_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(
        bytes.len() as u64 <= MAX_INPUT_BYTES,
        "it is larger than {} MiB",
        MAX_INPUT_BYTES >> 20
    );
    let (text, broken) = decode_text(&bytes);
    ensure!(broken.is_none() && text.trim_start().starts_with('{'), "it is no JSON object");
    Ok(serde_json::from_str(&text).and_then(|UniqueKeys| serde_json::from_str(&text))?)
}

impl Options {
    fn run_of(&self, input: &Input) -> Option<RunId> {
        self.run_id.clone().or_else(|| input.session_id.as_ref()?.as_str().parse().ok())
    }

    /// It never says `allow`, which would skip the user's own prompt.
    fn before(&self, input: Input, api: Api<'_>) -> Result<Option<Value>> {
        let tool = input.tool_name.as_ref().context("the input has no `tool_name`")?;
        if self.gateway.as_ref().is_some_and(|it| tool.starts_with(&format!("mcp__{it}__"))) {
            return Ok(None);
        }
        let request = CallRequest {
            tool: Some(tool.clone()),
            arguments: input.tool_input.clone(),
            destination: input.tool_input["url"]
                .as_str()
                .filter(|_| tool == "WebFetch")
                .map(str::to_owned),
            skill: self.skill.clone(),
            run_id: self.run_of(&input),
            session_id: input.session_id,
            request_id: input.tool_use_id.and_then(|it| it.parse().ok()),
            ..CallRequest::default()
        };
        let judged: CallVerdict = self.ask("hook", request, api)?;
        let is_changed = judged.arguments != input.tool_input;
        let (decision, reason) = match judged.decision.verdict {
            Verdict::Deny => ("deny", format!("skillwall denied this call: {}", judged.refusal())),
            Verdict::PendingApproval => ("ask", format!("skillwall: {}", judged.refusal())),
            // Only a decision can carry other arguments.
            _ if is_changed => {
                ("ask", format!("skillwall has redacted the arguments: {}", judged.decision.reason))
            }
            _ => return Ok(None),
        };
        let mut answer =
            json!({ "permissionDecision": decision, "permissionDecisionReason": reason });
        if is_changed && decision == "ask" {
            answer["updatedInput"] = judged.arguments;
        }
        Ok(Some(answer))
    }

    fn after(&self, input: Input, api: Api<'_>) -> Result<Option<Value>> {
        let audience = Audience { run_id: self.run_of(&input), session_id: input.session_id };
        let notices: Notices = self.ask("denials", audience, api)?;
        Ok(notices.for_a_model().map(|text| json!({ "additionalContext": text })))
    }

    fn ask<T: DeserializeOwned>(
        &self,
        route: &str,
        body: impl Serialize,
        api: Api<'_>,
    ) -> Result<T> {
        let path = format!("/api/v1/firewall/{route}");
        let Some((url, file)) = self.url.as_ref().zip(self.token_file.as_ref()) else {
            let is_in_run = std::env::var_os(launch::RUN_ID).is_some();
            return api.send("POST", &path, body).map_err(|error| match is_in_run {
                true => error.context("inside a run, the hook needs --url and --token-file"),
                false => error,
            });
        };
        let (token, body) = (secret::read(file)?, serde_json::to_string(&body)?);
        tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
            let request =
                http::client_for(url).await?.post(url.trim_end_matches('/').to_owned() + &path);
            let response = request.bearer_auth(token).body(body).send().await?;
            read_reply(response.status().as_u16(), &response.text().await?)
        })
    }

    fn settings(&self, api: Api<'_>) -> Result<Value> {
        let absolute = |path| std::path::absolute(path).map(path_text);
        let flags = [
            ("--socket", Some(absolute(api.socket)?).filter(|it| it != super::DEFAULT_SOCKET)),
            ("--skill", self.skill.as_ref().map(ToString::to_string)),
            ("--run-id", self.run_id.as_ref().map(ToString::to_string)),
            ("--gateway", self.gateway.clone()),
            ("--url", self.url.clone()),
            ("--token-file", self.token_file.as_deref().map(absolute).transpose()?),
        ];
        let mut words =
            vec![path_text(std::env::current_exe()?), "hook".to_owned(), "claude-code".to_owned()];
        words.extend(
            flags.into_iter().filter_map(|(flag, value)| Some([flag.to_owned(), value?])).flatten(),
        );
        // If the program is gone or is killed, that blocks too.
        let command =
            format!("{} || exit {FAILED}", shlex::try_join(words.iter().map(String::as_str))?);
        let hooks = json!([{ "matcher": "*", "hooks": [{ "type": "command", "command": command, "timeout": THEIR_PATIENCE_SECONDS }] }]);
        let events: Value = [BEFORE].iter().chain(&AFTER).map(|&it| (it, hooks.clone())).collect();
        Ok(json!({ "hooks": events }))
    }
}
