//! `skillwall run`: from flags to a launch.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use anyhow::Result;
use firewall_policy::{
    ApprovalId, Confinement, Loaded, RequestId, RunId, SessionId, SkillName, Source,
};
use serde_json::json;

use crate::destination::Allowed;
use crate::launch::{self, Agent, Identity, Order, Wait};
use crate::service::LaunchRequest;
use crate::{output, policy_files};

/// The skill of a command that names none.
const ADHOC: &str = "adhoc";

#[derive(clap::Args)]
pub struct Options {
    /// The skill whose policy and mode apply [default with --policy or --allow: adhoc]
    #[arg(long, value_name = "NAME")]
    skill: Option<SkillName>,

    /// Enforce this policy with an agent of the run's own; needs root
    #[arg(long, value_name = "FILE|DIR")]
    policy: Option<PathBuf>,

    /// Allow every program, and only these host names, addresses or CIDR blocks; needs root
    #[arg(long, value_name = "DEST[:PORT]", conflicts_with = "policy", num_args = 1..)]
    allow: Vec<Allowed>,

    /// Launches with the same id share one run's spend [default: a new one]
    #[arg(long, value_name = "ID")]
    run_id: Option<RunId>,

    /// A label of your own for the run's events
    #[arg(long, value_name = "ID")]
    session: Option<SessionId>,

    /// A label of your own for the work that this launch is part of
    #[arg(long, value_name = "ID")]
    request_id: Option<RequestId>,
    /// If the launch is held, wait for the answer, and run it once it is approved
    #[arg(long, conflicts_with_all = ["policy", "allow"])]
    wait: bool,
    /// Use this approval of the same launch; the run is the held one, unless --run-id says otherwise
    #[arg(long, value_name = "ID", conflicts_with_all = ["policy", "allow"])]
    approval: Option<ApprovalId>,
    /// The name or uid that root drops to [default: the sudo caller, else nobody]
    #[arg(long, value_name = "USER")]
    user: Option<String>,

    /// Let the command read and execute this file, or all below this directory
    #[arg(long, value_name = "PATH")]
    read: Vec<String>,

    /// Let it write there too
    #[arg(long, value_name = "PATH")]
    write: Vec<String>,

    /// Pass on this variable, though it looks like a credential
    #[arg(long, value_name = "NAME", value_parser = Variable)]
    env: Vec<String>,

    /// Set the variables of SKILLWALL_COMMAND_ENVIRONMENT, and wait for no later agent
    #[arg(long, hide = true)]
    for_gateway: bool,

    /// The command and its arguments
    #[arg(required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

/// clap would repeat a bad value, and `NAME=VALUE` holds the secret.
#[derive(Clone)]
pub struct Variable;

impl clap::builder::TypedValueParser for Variable {
    type Value = String;

    fn parse_ref(
        &self,
        _: &clap::Command,
        _: Option<&clap::Arg>,
        text: &OsStr,
    ) -> Result<String, clap::Error> {
        let refuse = |fault| {
            clap::Error::raw(clap::error::ErrorKind::ValueValidation, format!("--env: {fault}\n"))
        };
        firewall_policy::parse_variable(&text.to_string_lossy()).map_err(refuse)
    }
}

pub fn run(options: Options, socket: &Path) -> Result<u8> {
    let is_named = options.skill.is_some();
    let skill = options.skill.map_or_else(|| ADHOC.parse(), Ok).map_err(anyhow::Error::msg)?;
    let agent = if let Some(path) = &options.policy {
        Agent::Embedded { policy: from_file(path, &skill, is_named)?.into(), is_from_flags: false }
    } else if !options.allow.is_empty() {
        Agent::Embedded { policy: from_flags(&options.allow, &skill)?.into(), is_from_flags: true }
    } else {
        anyhow::ensure!(
            is_named,
            "name the skill with --skill, or pass --policy or --allow; nothing was run"
        );
        Agent::Running {
            socket: socket.to_owned(),
            waits: options.wait.then_some(if options.for_gateway {
                Wait::ForThisAgent
            } else {
                Wait::AcrossRestarts
            }),
        }
    };
    let request = LaunchRequest {
        skill,
        run: options.run_id,
        session: options.session,
        request: options.request_id,
        approval: options.approval,
    };
    let extra = Confinement {
        read: options.read,
        write: options.write,
        env: options.env,
        ..Confinement::default()
    };
    let given =
        options.for_gateway.then(|| std::env::var(launch::COMMAND_ENVIRONMENT)).transpose()?;
    let variables: BTreeMap<String, String> =
        given.as_deref().map(serde_json::from_str).transpose()?.unwrap_or_default();
    let is_settable = |(name, value): (&String, &String)| {
        !name.is_empty() && !name.contains(['=', '\0']) && !value.contains('\0')
    };
    anyhow::ensure!(variables.iter().all(is_settable), "a variable for the command is malformed");
    launch::run(
        agent,
        request,
        Order {
            words: &options.command,
            identity: Identity::choose(options.user.as_deref())?,
            extra,
            variables: &variables,
        },
    )
}

fn from_file(path: &Path, skill: &SkillName, is_named: bool) -> Result<Loaded> {
    let mut loaded = policy_files::load(path)?;
    if !is_named {
        loaded.config.register(skill);
        anyhow::ensure!(
            loaded.config.policy_of(skill).is_some(),
            "{} has no enabled default policy, so nothing would be enforced; pass --skill",
            path.display()
        );
    }
    for warning in loaded.warnings.drain(..) {
        output::note(&format!("warning: {warning}"));
    }
    Ok(loaded)
}

fn from_flags(allowed: &[Allowed], skill: &SkillName) -> Result<Loaded> {
    let mut rules = vec![json!({ "id": "any-program", "stage": "exec", "verdict": "allow" })];
    for (index, Allowed { written, to, ports }) in allowed.iter().enumerate() {
        let mut egress = json!({ "to": to });
        if let Some(ports) = ports {
            egress["ports"] = json!(ports);
        }
        let (id, label) = (format!("allow-{}", index + 1), format!("--allow {written}"));
        rules.push(json!({ "id": id, "label": label, "egress": egress, "verdict": "allow" }));
    }
    let document = json!({
        "version": 1,
        "policies": [{ "name": "allow", "is_default": true, "default_verdict": "deny", "rules": rules }],
        "skills": [{ "name": skill }],
    });
    policy_files::parse(&[Source {
        name: "--allow".to_owned(),
        bytes: document.to_string().into(),
    }])
}
