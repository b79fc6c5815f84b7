//! Tokens. No token can make or revoke one.

use anyhow::Result;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::api::route::{Call, Nothing};
use crate::views::{Page, Role, TokenView};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewToken {
    role: Role,
    name: Option<String>,
}

pub async fn list(call: Call, _: Nothing) -> Result<Page<TokenView>> {
    Ok(call.paging.page_of_all(call.service.tokens()?))
}

pub async fn create(call: Call, NewToken { role, name }: NewToken) -> Result<TokenView> {
    call.service.create_token(role, name, call.caller)
}

pub async fn revoke(call: Call, _: Nothing) -> Result<TokenView> {
    call.service.revoke_token(&call.id, call.caller)
}
