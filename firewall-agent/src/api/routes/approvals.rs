//! Approvals.

use anyhow::Result;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::api::route::{Call, Nothing};
use crate::views::{Answer, ApprovalState, ApprovalView, Page};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Filter {
    state: Option<ApprovalState>,
}

pub(super) async fn list(call: Call, filter: Filter) -> Result<Page<ApprovalView>> {
    call.service.approvals(filter.state, call.paging)
}

pub(super) async fn show(call: Call, _: Nothing) -> Result<ApprovalView> {
    call.service.approval(&call.id()?)
}

pub(super) async fn answer(call: Call, answer: Answer) -> Result<ApprovalView> {
    call.service.answer(&call.id()?, answer, call.caller)
}
