//! `skillwall policy` and `skillwall settings`: what is defined through the API.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use firewall_policy::{SkillName, definition, quoted};
use serde_json::{Map, Value, json};

use super::api::{Api, segment};
use super::skill_text;
use crate::api::routes::skills::Written;
use crate::output::{self, or_dash};
use crate::policy_files;
use crate::views::{PolicyDetail, SettingsView};

/// Those that a policy may leave out.
const OPTIONAL_KEYS: [&str; 8] = [
    "is_default",
    "enabled",
    "default_verdict",
    "shadow_mode",
    "lookups",
    "presets",
    "rules",
    "notes",
];

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the policies in force
    List,
    /// Show a policy with its rules
    Show {
        /// The policy
        name: String,
    },
    /// Add or replace the policies of a file in the agent's store, and attach them as it says
    Apply {
        /// A policy file, such as `skillwall learn` prints
        file: PathBuf,
    },
    /// Delete a stored policy that is not attached
    Delete {
        /// The policy
        name: String,
    },
    /// Give a skill a policy of its own
    Attach {
        /// The policy
        name: String,
        /// The skill
        skill: SkillName,
    },
    /// Put a skill under the default policy again
    Detach {
        /// The skill
        skill: SkillName,
    },
}

#[derive(clap::Args)]
pub struct Settings {
    /// Change these first; a value is JSON or plain text, and an empty one is the default
    #[arg(value_name = "KEY=VALUE")]
    changes: Vec<String>,
}

pub fn run(command: Command, api: Api<'_>) -> Result<()> {
    let at = |name: &str| format!("policies/{}", segment(name));
    let policies = match command {
        Command::List => api.all("policies", json!({}))?,
        Command::Show { name } => return api.show(api.get(&at(&name), json!({}))?, show),
        Command::Apply { file } => apply(&file, api)?,
        Command::Delete { name } => vec![api.send("DELETE", &at(&name), json!({}))?],
        Command::Attach { name, skill } => {
            return show_skill(attach(&skill, Some(&name), api)?, api);
        }
        Command::Detach { skill } => return show_skill(attach(&skill, None, api)?, api),
    };
    api.list(HEAD, policies, row)
}

const HEAD: [&str; 6] = ["POLICY", "STATE", "ELSE", "RULES", "SKILLS", "FILE"];

fn row(policy: PolicyDetail) -> [String; 6] {
    let marks = [
        (policy.is_default, "default"),
        (!policy.enabled, "disabled"),
        (policy.shadow_mode, "shadow"),
    ];
    let marks: Vec<_> = marks.into_iter().filter(|it| it.0).map(|it| it.1).collect();
    [
        policy.name,
        or_dash((!marks.is_empty()).then(|| marks.join(","))),
        policy.default_verdict.to_string(),
        policy.rule_count.to_string(),
        policy.attachment_count.to_string(),
        or_dash(policy.file),
    ]
}

fn show(mut policy: PolicyDetail) -> Result<()> {
    let (rules, presets) = (policy.rules.take().unwrap_or_default(), policy.presets.clone());
    output::list(HEAD, vec![policy], row)?;
    presets.iter().try_for_each(|it| output::line(&format!("preset {it}")))?;
    let rules = rules.as_array().map_or(std::slice::from_ref(&rules), Vec::as_slice);
    rules.iter().try_for_each(|it| output::line(&format!("- {it}")))
}

fn attach(skill: &SkillName, policy: Option<&str>, api: Api<'_>) -> Result<Written> {
    api.send("PUT", &format!("skills/{skill}"), json!({ "policy": policy }))
}

fn show_skill(Written { skill, .. }: Written, api: Api<'_>) -> Result<()> {
    api.show(skill, |it| skill_text::table(vec![it]))
}

fn apply(file: &Path, api: Api<'_>) -> Result<Vec<PolicyDetail>> {
    let sources = policy_files::read(file)?;
    let config = policy_files::parse(&sources)?.config;
    ensure!(!config.policies.is_empty(), "{} has no policy", file.display());
    let has_terms = |it: &firewall_policy::Skill| {
        it.is_mode_given || !it.listen.is_empty() || it.confinement != Default::default()
    };
    if !config.setting_places.is_empty() || config.skills.values().any(has_terms) {
        output::note("warning: its settings are not applied, nor any key of a skill but `policy`");
    }
    let known: Vec<PolicyDetail> = api.all("policies", json!({}))?;
    let mut applied = Vec::new();
    for policy in &config.policies {
        let source =
            sources.iter().find(|it| *it.name == *policy.place.file).context("its file is gone")?;
        let mut keys = definition(source, &policy.name)?;
        for key in OPTIONAL_KEYS {
            keys[key] = keys[key].take();
        }
        keys["is_default"] = policy.is_default.into();
        let method = if known.iter().any(|it| it.name == policy.name) { "PUT" } else { "POST" };
        let saved: PolicyDetail = api.send(method, "policies", keys)?;
        saved.warnings.iter().for_each(|it| output::note(&format!("warning: {it}")));
        applied.push(format!("policies/{}", segment(&saved.name)));
    }
    for (skill, attachment) in &config.attachments {
        let name = &config.policies[attachment.policy].name;
        attach(skill, Some(name), api)
            .with_context(|| format!("the policy {} is stored, but not attached", quoted(name)))?;
    }
    applied.iter().map(|path| api.get(path, json!({}))).collect()
}

pub fn settings(Settings { changes }: Settings, api: Api<'_>) -> Result<()> {
    let change = |text: &String| {
        let (key, value) = text.split_once('=').context("give each change as KEY=VALUE")?;
        let plain = || if value.is_empty() { Value::Null } else { value.into() };
        anyhow::Ok((key.to_owned(), value.parse().unwrap_or_else(|_| plain())))
    };
    let settings = match changes.iter().map(change).collect::<Result<Map<_, _>>>()? {
        changes if changes.is_empty() => api.get("settings", json!({}))?,
        changes => api.send("PUT", "settings", changes)?,
    };
    api.show(settings, |SettingsView { values, autonomy, read_only }| {
        let row = |(key, value): (String, Value)| {
            let file = read_only.get(&key).map(|file| format!("(in {file})")).unwrap_or_default();
            [key, value.as_str().map_or_else(|| value.to_string(), str::to_owned), file]
        };
        output::table(values.into_iter().chain([("autonomy".to_owned(), json!(autonomy))]).map(row))
    })
}
