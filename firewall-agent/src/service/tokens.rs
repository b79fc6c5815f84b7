//! The API's bearer tokens.

use std::collections::HashMap;

use anyhow::Result;
use aws_lc_rs::digest::{Digest, SHA256, digest};
use data_encoding::HEXLOWER;
use firewall_policy::printable;
use serde_json::json;

use super::{Caller, Service, State, policies};
use crate::moment::Moment;
use crate::refusal::{Kind, require};
use crate::store::Settings;
use crate::views::{Role, TokenId, TokenView};

const MAX_TOKENS: usize = 1024;
const MAX_NAME_BYTES: usize = 128;

/// A token has 256 random bits, so a slow hash would add nothing.
fn hash(token: &str) -> Digest {
    digest(&SHA256, token.as_bytes())
}

impl Service {
    pub fn tokens(&self) -> Result<Vec<TokenView>> {
        self.state().settings.tokens()
    }

    /// `None` for one that is unknown or revoked.
    pub fn authenticate(&self, token: &str) -> Result<Option<(TokenId, Role)>> {
        let (state, hash) = (&mut *self.state(), hash(token).as_ref().to_vec());
        if let Some(&known) = state.roles.get(&hash) {
            return Ok(Some(known));
        }
        let found = state.settings.token_with(&hash)?.map(|it| (it.id, it.role));
        state.roles.extend(found.map(|it| (hash, it)));
        Ok(found)
    }

    pub fn create_token(
        &self,
        role: Role,
        name: Option<String>,
        policy: Option<String>,
        caller: Caller,
    ) -> Result<TokenView> {
        let is_fit =
            name.as_ref().is_none_or(|it| it.len() <= MAX_NAME_BYTES && printable(it) == **it);
        require!(
            Invalid,
            is_fit,
            "a token's name is at most {MAX_NAME_BYTES} bytes of printable text"
        );
        let state = &mut *self.state();
        state.check_token_policy(role, policy.as_deref())?;
        let settings = &state.settings;
        let valid = settings.tokens()?.iter().filter(|it| it.revoked.is_none()).count();
        require!(Conflict, valid < MAX_TOKENS, "too many tokens: the limit is {MAX_TOKENS}");
        let (id, secret) = (
            TokenId(rand::random()),
            format!("swt_{}", HEXLOWER.encode(&rand::random::<[u8; 32]>())),
        );
        let token = TokenView {
            id,
            role,
            name,
            policy,
            created: Moment::now(),
            revoked: None,
            token: None,
        };
        settings.atomically(|| {
            settings.add_token(&token, hash(&secret).as_ref())?;
            settings.audit(
                &caller.did(
                    "token.created",
                    id,
                    json!({ "role": role, "name": token.name, "policy": token.policy }),
                ),
                None,
            )
        })?;
        state.token_policies.extend(token.policy.clone().map(|it| (id, it)));
        Ok(TokenView { token: Some(secret), ..token })
    }

    /// Without a policy, it has the default one again.
    pub fn attach_token(
        &self,
        named: &str,
        policy: Option<String>,
        caller: Caller,
    ) -> Result<TokenView> {
        let state = &mut *self.state();
        let token = TokenView { policy, ..state.valid_token(named)? };
        state.check_token_policy(token.role, token.policy.as_deref())?;
        state.settings.atomically(|| {
            state.settings.update_token(&token)?;
            state.settings.audit(
                &caller.did("token.attached", token.id, json!({ "policy": token.policy })),
                None,
            )
        })?;
        state.token_policies.remove(&token.id);
        state.token_policies.extend(token.policy.clone().map(|it| (token.id, it)));
        Ok(token)
    }

    pub fn revoke_token(&self, named: &str, caller: Caller) -> Result<TokenView> {
        let state = &mut *self.state();
        let token = TokenView { revoked: Some(Moment::now()), ..state.valid_token(named)? };
        let settings = &state.settings;
        settings.atomically(|| {
            settings.revoke_token(&token)?;
            settings
                .audit(&caller.did("token.revoked", token.id, json!({ "role": token.role })), None)
        })?;
        state.token_policies.remove(&token.id);
        state.roles.retain(|_, it| it.0 != token.id);
        Ok(token)
    }
}

impl State {
    /// `named` is its id, or the token itself.
    fn valid_token(&self, named: &str) -> Result<TokenView> {
        let by_id = self.settings.tokens()?.into_iter().find(|it| it.id.to_string() == named);
        let token = by_id.or(self.settings.token_with(hash(named).as_ref())?);
        let token = token.ok_or_else(|| {
            Kind::NotFound.says("there is no such token; `skillwall token list` shows them")
        })?;
        require!(Conflict, token.revoked.is_none(), "the token {} is already revoked", token.id);
        Ok(token)
    }

    fn check_token_policy(&self, role: Role, policy: Option<&str>) -> Result<()> {
        require!(
            Invalid,
            policy.is_none() || role == Role::Gateway,
            "only a gateway token has a policy"
        );
        let found = policy.map(|it| policies::find(&self.policy.config, it)).transpose();
        found.map(drop).map_err(|error| Kind::Invalid.says(error))
    }
}

/// Of the valid tokens that have one.
pub fn policies(settings: &Settings) -> Result<HashMap<TokenId, String>> {
    let valid = settings.tokens()?.into_iter().filter(|it| it.revoked.is_none());
    Ok(valid.filter_map(|it| Some((it.id, it.policy?))).collect())
}
