//! The API's bearer tokens.

use anyhow::Result;
use aws_lc_rs::digest::{Digest, SHA256, digest};
use data_encoding::HEXLOWER;
use firewall_policy::printable;
use serde_json::json;

use super::{Caller, Service};
use crate::moment::Moment;
use crate::refusal::{Kind, require};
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
    pub fn authenticate(&self, token: &str) -> Result<Option<TokenView>> {
        self.state().settings.token_with(hash(token).as_ref())
    }

    pub fn create_token(
        &self,
        role: Role,
        name: Option<String>,
        caller: Caller,
    ) -> Result<TokenView> {
        let is_fit =
            name.as_ref().is_none_or(|it| it.len() <= MAX_NAME_BYTES && printable(it) == **it);
        require!(
            Invalid,
            is_fit,
            "a token's name is at most {MAX_NAME_BYTES} bytes of printable text"
        );
        let settings = &self.state().settings;
        let valid = settings.tokens()?.iter().filter(|it| it.revoked.is_none()).count();
        require!(Conflict, valid < MAX_TOKENS, "too many tokens: the limit is {MAX_TOKENS}");
        let (id, secret) = (
            TokenId(rand::random()),
            format!("swt_{}", HEXLOWER.encode(&rand::random::<[u8; 32]>())),
        );
        let token =
            TokenView { id, role, name, created: Moment::now(), revoked: None, token: None };
        settings.atomically(|| {
            settings.add_token(&token, hash(&secret).as_ref())?;
            settings.audit(
                &caller.did("token.created", id, json!({ "role": role, "name": token.name })),
                None,
            )
        })?;
        Ok(TokenView { token: Some(secret), ..token })
    }

    /// `named` is its id, or the token itself.
    pub fn revoke_token(&self, named: &str, caller: Caller) -> Result<TokenView> {
        let settings = &self.state().settings;
        let by_id = settings.tokens()?.into_iter().find(|it| it.id.to_string() == named);
        let token = by_id.or(settings.token_with(hash(named).as_ref())?);
        let token = token.ok_or_else(|| {
            Kind::NotFound.says("there is no such token; `skillwall token list` shows them")
        })?;
        require!(Conflict, token.revoked.is_none(), "the token {} is already revoked", token.id);
        let token = TokenView { revoked: Some(Moment::now()), ..token };
        settings.atomically(|| {
            settings.revoke_token(&token)?;
            settings
                .audit(&caller.did("token.revoked", token.id, json!({ "role": token.role })), None)
        })?;
        Ok(token)
    }
}
