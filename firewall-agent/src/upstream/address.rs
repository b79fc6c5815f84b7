//! How an MCP server is reached, and what of that may be shown.

use std::collections::BTreeMap;

use anyhow::Result;
use data_encoding::BASE64;
use firewall_policy::{is_credential, quoted, redact_arguments, redact_text};
use reqwest::Url;
use reqwest::header::{AUTHORIZATION, HeaderName, HeaderValue};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::refusal::{Kind, require};
use crate::views::{Auth, NewServer};

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Address {
    Stdio(Launch),
    Http { url: String, headers: BTreeMap<String, String> },
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Launch {
    pub words: Vec<String>,
    pub env: BTreeMap<String, String>,
    pub cwd: String,
    pub user: Option<String>,
    pub read: Vec<String>,
    pub write: Vec<String>,
}

impl Address {
    /// No message repeats a value.
    pub fn of(new: NewServer) -> Result<Self> {
        let NewServer { command, args, env, cwd, user, read, write, url, headers, auth, .. } = new;
        let is_for_command =
            !(args.is_empty() && env.is_empty() && read.is_empty() && write.is_empty())
                || cwd.is_some()
                || user.is_some();
        match (command, url) {
            (Some(command), None) => {
                require!(
                    Invalid,
                    headers.is_empty() && auth.is_none(),
                    "`headers` and `auth` go with a `url`"
                );
                let words = [vec![command], args].concat();
                Launch { words, env, cwd: cwd.unwrap_or_else(|| "/".to_owned()), user, read, write }
                    .checked()
                    .map(Self::Stdio)
            }
            (None, Some(url)) => {
                require!(
                    Invalid,
                    !is_for_command,
                    "`args`, `env`, `cwd`, `user`, `read` and `write` go with a `command`"
                );
                Self::of_url(url, headers, auth)
            }
            _ => Err(Kind::Invalid.says("a server needs either a `command` or a `url`")),
        }
    }

    fn of_url(
        url: String,
        mut headers: BTreeMap<String, String>,
        auth: Option<Auth>,
    ) -> Result<Self> {
        let is_web = Url::parse(&url).is_ok_and(|it| ["http", "https"].contains(&it.scheme()));
        require!(
            Invalid,
            is_web,
            "the `url` is no http or https URL, such as https://example.com/mcp"
        );
        let value = match auth.unwrap_or(Auth::None) {
            Auth::None => None,
            Auth::Bearer { token } => Some(format!("Bearer {token}")),
            Auth::Basic { username, password } => Some(format!(
                "Basic {}",
                BASE64.encode(format!("{username}:{password}").as_bytes())
            )),
        };
        let is_twice = value.is_some()
            && headers.keys().any(|it| it.eq_ignore_ascii_case(AUTHORIZATION.as_str()));
        require!(Invalid, !is_twice, "give `auth` or an Authorization header, not both");
        headers.extend(value.map(|it| (AUTHORIZATION.to_string(), it)));
        for (name, value) in &headers {
            let is_valid =
                HeaderName::try_from(name).is_ok() && HeaderValue::try_from(value).is_ok();
            require!(
                Invalid,
                is_valid,
                "the header {} has a character that HTTP does not allow",
                quoted(&redact_text(name.as_bytes()))
            );
        }
        Ok(Self::Http { url, headers })
    }

    pub fn transport(&self) -> &'static str {
        if matches!(self, Self::Stdio(_)) { "stdio" } else { "http" }
    }

    /// The path of many a server is its secret.
    pub fn shown(&self) -> String {
        match self {
            Self::Stdio(launch) => redact_arguments(&launch.words).join(" "),
            Self::Http { url, .. } => {
                Url::parse(url).map(|it| it.origin().ascii_serialization()).unwrap_or_default()
            }
        }
    }

    /// As a configuration would have it, for the scanner.
    pub fn entry(&self) -> Value {
        match self {
            Self::Stdio(Launch { words, env, .. }) => {
                let env: BTreeMap<_, _> = env.iter().filter(|it| it.0 != "PATH").collect();
                json!({ "command": words.first(), "args": words.get(1..), "env": env })
            }
            Self::Http { headers, .. } => json!({ "url": self.shown(), "headers": headers }),
        }
    }

    /// Each text that may be a credential.
    fn secrets(&self) -> Vec<String> {
        match self {
            Self::Stdio(Launch { words, env, .. }) => {
                let hidden = words
                    .iter()
                    .zip(redact_arguments(words))
                    .filter(|it| *it.0 != it.1)
                    .map(|it| it.0);
                let values = env
                    .iter()
                    .filter(|it| it.0 != "PATH" && (it.1.len() >= 16 || is_credential(it.0, it.1)));
                hidden.chain(values.map(|it| it.1)).cloned().collect()
            }
            Self::Http { url, headers } => {
                let mut all: Vec<_> = headers
                    .values()
                    .filter_map(|it| it.rsplit(' ').next())
                    .map(str::to_owned)
                    .collect();
                if let Ok(url) = Url::parse(url) {
                    let parts = url
                        .path()
                        .split('/')
                        .chain(url.query().unwrap_or_default().split(['&', '=']));
                    all.extend(
                        parts.chain([url.username()]).chain(url.password()).map(str::to_owned),
                    );
                }
                all
            }
        }
    }

    /// A message of the server's or of a library's, without the credentials that it may repeat.
    pub fn scrub(&self, message: &str) -> String {
        // rmcp names its own types first.
        let mut message = match message.split_once("Send message error Transport [") {
            Some((before, rest)) => {
                before.to_owned() + rest.split_once("] error: ").map_or(rest, |it| it.1)
            }
            None => message.to_owned(),
        };
        for secret in self.secrets().iter().filter(|it| it.len() >= 4) {
            message = message.replace(secret, "[redacted:secret]");
        }
        redact_text(message.as_bytes()).chars().take(1000).collect()
    }
}

impl Launch {
    fn checked(self) -> Result<Self> {
        require!(Invalid, !self.words[0].is_empty(), "the `command` is empty");
        let paths = || self.read.iter().chain(&self.write).chain([&self.cwd]);
        require!(
            Invalid,
            paths().all(|it| it.starts_with('/')),
            "`cwd`, `read` and `write` take absolute paths"
        );
        let is_name = |name: &String| !name.is_empty() && !name.contains('=');
        require!(Invalid, self.env.keys().all(is_name), "a name in `env` is empty, or has a \"=\"");
        let mut texts = paths()
            .chain(&self.words)
            .chain(&self.user)
            .chain(self.env.keys())
            .chain(self.env.values());
        require!(Invalid, !texts.any(|it| it.contains('\0')), "a command cannot have a zero byte");
        drop(texts);
        Ok(self)
    }
}
