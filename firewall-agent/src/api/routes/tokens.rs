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
    policy: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Attachment {
    policy: Option<String>,
}

pub(super) async fn list(call: Call, _: Nothing) -> Result<Page<TokenView>> {
    Ok(call.paging.page_of_all(call.service.tokens()?))
}

pub(super) async fn create(
    call: Call,
    NewToken { role, name, policy }: NewToken,
) -> Result<TokenView> {
    call.service.create_token(role, name, policy, call.caller)
}

pub(super) async fn attach(call: Call, Attachment { policy }: Attachment) -> Result<TokenView> {
    call.service.attach_token(&call.id, policy, call.caller)
}

pub(super) async fn revoke(call: Call, _: Nothing) -> Result<TokenView> {
    call.service.revoke_token(&call.id, call.caller)
}
