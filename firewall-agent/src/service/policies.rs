//! Policies by name, as the API shows and changes them.

use std::sync::Arc;

use anyhow::Result;
use firewall_policy::{Config, Managed, Policy, SkillName, definition, quoted};
use serde_json::{Map, Value};

use super::definitions::{Edit, check_writable, is_in_file};
use super::{Caller, Service, State};
use crate::refusal::{Kind, require};
use crate::views::PolicyDetail;

/// They are shown with a policy, and may come back with it.
const DERIVED: [&str; 7] =
    ["id", "rule_count", "attachment_count", "attachments", "tokens", "file", "warnings"];

pub fn find<'a>(config: &'a Config, name: &str) -> Result<&'a Policy> {
    config.policy_named(name).ok_or_else(|| {
        Kind::NotFound.says(format!(
            "no policy is named {}; `skillwall policy list` shows them",
            quoted(name)
        ))
    })
}

fn check_policy(config: &Config, name: &str) -> Result<()> {
    check_writable(
        format!("the policy {}", quoted(name)),
        config.policy_named(name).map(|it| &it.place),
    )
}

/// Sets these keys of a policy, and makes it if need be. Null gives a key its default. A new
/// default policy takes the place of the old one.
pub fn put(
    config: &Config,
    managed: &mut Managed,
    name: &str,
    keys: Map<String, Value>,
) -> Result<()> {
    check_policy(config, name)?;
    let is_default = keys.get("is_default").unwrap_or(&Value::Null);
    require!(
        Invalid,
        is_default.is_null() || is_default.is_boolean(),
        "`is_default` is true or false"
    );
    if is_default == true {
        let old = config.policies.iter().find(|it| it.is_default);
        check_writable("the default policy", old.map(|it| &it.place))?;
        for other in managed.policies.values_mut().filter(|it| it["is_default"] == true) {
            other["is_default"] = false.into();
        }
    }
    let policy = managed.policies.entry(name.to_owned()).or_default();
    let mut all = policy.as_object().cloned().unwrap_or_default();
    all.extend(keys.into_iter().filter(|it| !DERIVED.contains(&it.0.as_str())));
    all.retain(|_, value| !value.is_null() && value.as_array().is_none_or(|it| !it.is_empty()));
    all.insert("name".to_owned(), name.into());
    *policy = all.into();
    Ok(())
}

/// Without a policy, the skill has the default one again.
pub fn attach(
    config: &Config,
    managed: &mut Managed,
    skill: &SkillName,
    policy: Option<&str>,
) -> Result<()> {
    let own = config.attachments.get(skill);
    if own.map(|it| config.policies[it.policy].name.as_str()) == policy {
        return Ok(());
    }
    check_writable(format!("the policy of \"{skill}\""), own.map(|it| &it.place))?;
    match policy {
        Some(name) => {
            find(config, name).map_err(|error| Kind::Invalid.says(error))?;
            managed.attachments.insert(skill.clone(), name.to_owned())
        }
        None => managed.attachments.remove(skill),
    };
    Ok(())
}

impl State {
    fn policy_detail(&self, policy: &Policy) -> PolicyDetail {
        let config = &self.policy.config;
        let own =
            config.attachments.iter().filter(|it| config.policies[it.1.policy].name == policy.name);
        let attachments: Vec<_> =
            own.map(|it| it.0.clone()).filter(|it| self.registry.find(it).is_ok()).collect();
        let mut tokens: Vec<_> =
            self.token_policies.iter().filter(|it| *it.1 == policy.name).map(|it| *it.0).collect();
        tokens.sort_by_key(|it| it.0);
        PolicyDetail {
            id: policy.name.clone(),
            name: policy.name.clone(),
            is_default: policy.is_default,
            enabled: policy.enabled,
            default_verdict: policy.default_verdict,
            shadow_mode: policy.shadow_mode,
            presets: policy.presets.iter().map(|it| it.name.to_owned()).collect(),
            rule_count: policy.all_rules().count(),
            attachment_count: attachments.len() + tokens.len(),
            tokens,
            attachments,
            file: is_in_file(&policy.place).then(|| policy.place.file.to_string()),
            rules: None,
            lookups: None,
            notes: None,
            warnings: Vec::new(),
        }
    }
}

impl Service {
    pub fn policies(&self) -> Vec<PolicyDetail> {
        let state = self.state();
        state.policy.config.policies.iter().map(|it| state.policy_detail(it)).collect()
    }

    pub async fn policy(self: &Arc<Self>, name: String) -> Result<PolicyDetail> {
        self.in_background(move |service| service.policy_as_written(&name)).await?
    }

    fn policy_as_written(&self, name: &str) -> Result<PolicyDetail> {
        let state = self.state();
        let detail = state.policy_detail(find(&state.policy.config, name)?);
        let definitions = state.definitions.clone();
        drop(state);
        let written =
            match definitions.files.iter().find(|it| Some(&it.name) == detail.file.as_ref()) {
                Some(file) => definition(file, name)?,
                None => definitions.managed.policies.get(name).cloned().unwrap_or_default(),
            };
        let key = |key| written.get(key).cloned();
        let rules = key("rules").or(Some(Value::Array(Vec::new())));
        Ok(PolicyDetail { rules, lookups: key("lookups"), notes: key("notes"), ..detail })
    }

    /// `keys` are those of a policy in a file.
    pub async fn save_policy(
        self: &Arc<Self>,
        keys: Map<String, Value>,
        is_new: bool,
        caller: Caller,
    ) -> Result<PolicyDetail> {
        let [id, name] = ["id", "name"].map(|key| keys.get(key).and_then(Value::as_str));
        require!(
            Invalid,
            is_new || id.zip(name).is_none_or(|(id, name)| id == name),
            "a policy cannot be renamed"
        );
        let name =
            name.or(id).ok_or_else(|| Kind::Invalid.says("a policy needs a `name`"))?.to_owned();
        self.exclusively(move |service| {
            let action = if is_new { "policy.created" } else { "policy.updated" };
            let edit = Edit { caller, action, target: &name, can_be_undone: false };
            let edited =
                service.redefine(edit, |config, managed| {
                    check_policy(config, &name)?;
                    match find(config, &name) {
                        Ok(_) if is_new => Err(Kind::Conflict
                            .says(format!("there is a policy {} already", quoted(&name)))),
                        Err(error) if !is_new => Err(error),
                        _ => put(config, managed, &name, keys),
                    }
                })?;
            Ok(PolicyDetail { warnings: edited.warnings, ..service.policy_as_written(&name)? })
        })
        .await
    }

    pub async fn delete_policy(
        self: &Arc<Self>,
        name: String,
        caller: Caller,
    ) -> Result<PolicyDetail> {
        self.exclusively(move |service| {
            let old = service.policy_as_written(&name)?;
            let edit =
                Edit { caller, action: "policy.deleted", target: &name, can_be_undone: false };
            service.redefine(edit, |config, managed| {
                check_policy(config, &name)?;
                let skill = old.attachments.first().map(|it| format!("\"{it}\""));
                if let Some(user) = skill.or(old.tokens.first().map(|it| format!("the token {it}")))
                {
                    let (name, count) = (quoted(&name), old.attachment_count);
                    return Err(Kind::Conflict.says(format!(
                        "the policy {name} is attached to {user} ({count} in all); detach it first"
                    )));
                }
                managed.policies.remove(&name);
                managed.attachments.retain(|_, policy| *policy != name);
                Ok(())
            })?;
            Ok(old)
        })
        .await
    }

    /// Call it [`Self::exclusively`].
    pub(super) fn attach_policy(
        &self,
        skill: &SkillName,
        policy: Option<&str>,
        caller: Caller,
    ) -> Result<()> {
        let action = if policy.is_some() { "skill.attached" } else { "skill.detached" };
        let edit = Edit { caller, action, target: skill.as_str(), can_be_undone: false };
        self.redefine(edit, |config, managed| attach(config, managed, skill, policy)).map(drop)
    }
}
