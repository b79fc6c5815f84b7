//! `skillwall token`.

use anyhow::Result;
use serde_json::json;

use super::api::{Api, segment};
use crate::output::{self, or_dash};
use crate::views::{Role, TokenView};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print a new bearer token; it is never shown again
    Create {
        /// What it may do
        #[arg(long, ignore_case = true)]
        role: Role,
        /// Whose it is
        #[arg(long, value_name = "TEXT")]
        name: Option<String>,
        /// The policy for the tool calls of a gateway token [default: the default policy]
        #[arg(long, value_name = "NAME")]
        policy: Option<String>,
    },
    /// Give a gateway token another policy
    Attach {
        /// Its id, or the token itself
        id: String,
        /// The policy [default: the default policy]
        policy: Option<String>,
    },
    /// List the tokens, without their secrets
    List,
    /// End a token at once
    Revoke {
        /// Its id, or the token itself
        id: String,
    },
}

pub fn run(command: Command, api: Api<'_>) -> Result<()> {
    let tokens = match command {
        Command::Create { role, name, policy } => {
            let token = api.send(
                "POST",
                "tokens",
                json!({ "role": role, "name": name, "policy": policy }),
            )?;
            return api.show(token, |it: TokenView| output::line(&or_dash(it.token)));
        }
        Command::Attach { id, policy } => {
            vec![api.send(
                "PUT",
                &format!("tokens/{}", segment(&id)),
                json!({ "policy": policy }),
            )?]
        }
        Command::List => api.all("tokens", json!({}))?,
        Command::Revoke { id } => {
            vec![api.send("DELETE", &format!("tokens/{}", segment(&id)), json!({}))?]
        }
    };
    api.list(["ID", "ROLE", "CREATED", "REVOKED", "POLICY", "NAME"], tokens, |it: TokenView| {
        [
            it.id.to_string(),
            it.role.to_string(),
            it.created.to_string(),
            or_dash(it.revoked),
            or_dash(it.policy),
            or_dash(it.name),
        ]
    })
}
