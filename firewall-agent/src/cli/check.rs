//! `skillwall check`.

use std::path::PathBuf;

use anyhow::Result;
use firewall_policy::Diagnostic;
use serde_json::json;

use crate::{output, policy_files};

#[derive(clap::Args)]
pub struct Options {
    /// A policy file, or a directory of them
    #[arg(value_name = "FILE|DIR")]
    policy: PathBuf,
}

pub fn run(options: &Options, json: bool) -> Result<u8> {
    let loaded = match policy_files::load(&options.policy) {
        Ok(loaded) => loaded,
        Err(error) if json => {
            let unplaced = || json!({ "file": null, "line": null, "column": null, "message": format!("{error:#}") });
            let error = error.downcast_ref::<Diagnostic>().map_or_else(unplaced, |it| json!(it));
            output::json(&json!({ "ok": false, "error": error, "warnings": [] }))?;
            return Ok(1);
        }
        Err(error) => return Err(error),
    };
    let (policies, skills) = (loaded.config.policies.len(), loaded.config.skills.len());
    let rules: usize = loaded.config.policies.iter().map(|policy| policy.rules.len()).sum();
    if json {
        output::json(&json!({
            "ok": true,
            "error": null,
            "warnings": loaded.warnings,
            "policies": policies,
            "rules": rules,
            "skills": skills,
        }))?;
    } else {
        for warning in &loaded.warnings {
            output::note(&format!("warning: {warning}"));
        }
        output::line(&format!("ok: policies {policies}, rules {rules}, skills {skills}"))?;
    }
    Ok(0)
}
