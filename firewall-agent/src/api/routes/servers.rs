//! The MCP servers behind the gateway.

use anyhow::Result;

use crate::api::route::{Call, Nothing};
use crate::views::{NewServer, Page, Review, ServerView};

pub(super) async fn list(call: Call, _: Nothing) -> Result<Page<ServerView>> {
    Ok(call.paging.page_of_all(call.service.servers()))
}

pub(super) async fn show(call: Call, _: Nothing) -> Result<ServerView> {
    call.service.server(call.id()?).await
}

pub(super) async fn add(call: Call, new: NewServer) -> Result<ServerView> {
    call.service.add_server(new, call.caller).await
}

pub(super) async fn approve(call: Call, review: Review) -> Result<ServerView> {
    call.service.approve_tools(call.id()?, review, call.caller).await
}

pub(super) async fn remove(call: Call, _: Nothing) -> Result<ServerView> {
    call.service.remove_server(call.id()?, call.caller).await
}
