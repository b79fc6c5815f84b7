//! Tool calls.

use anyhow::Result;
use firewall_policy::Verdict;
use serde_json::{Map, Value, json};

use crate::api::route::Call;
use crate::refusal::Kind;
use crate::service::Proof;
use crate::views::{Audience, CallRequest, CallVerdict, Notices, Plan, PlanVerdict};

fn refusal<const N: usize>(judged: &CallVerdict, more: [(&str, Value); N]) -> anyhow::Error {
    let decision = &judged.decision;
    let own = [
        ("verdict", json!(decision.verdict)),
        ("policy", json!(decision.policy)),
        ("rule", json!(decision.rule)),
        ("reason", json!(decision.reason)),
    ];
    let id = judged.approval_id.as_ref().map(|it| ("approval_id", json!(it)));
    let metadata: Map<_, _> =
        own.into_iter().chain(id).chain(more).map(|(key, it)| (key.to_owned(), it)).collect();
    let is_held = decision.verdict == Verdict::PendingApproval;
    Kind::Stopped { is_held, metadata }.says(judged.refusal())
}

pub(super) async fn evaluate(call: Call, request: CallRequest) -> Result<CallVerdict> {
    let judged = call.service.evaluate(request, Proof::Id(call.approval), call.caller).await?;
    if judged.decision.verdict.passes() { Ok(judged) } else { Err(refusal(&judged, [])) }
}

pub(super) async fn evaluate_plan(call: Call, plan: Plan) -> Result<PlanVerdict> {
    let judged = call.service.evaluate_plan(plan, call.caller).await?;
    let is_worst =
        |it: &CallVerdict| it.decision.verdict == judged.verdict && !judged.verdict.passes();
    let Some(step) = judged.steps.iter().position(is_worst) else { return Ok(judged) };
    let decisions: Vec<_> = judged.steps.iter().map(|it| &it.decision).collect();
    Err(refusal(
        &judged.steps[step],
        [
            ("step", json!(step)),
            ("steps", json!(decisions)),
            ("cost_cents", json!(judged.cost_cents)),
        ],
    ))
}

/// For a caller that relays a model's retries, and shows a held call to its own user.
pub(super) async fn hook(call: Call, request: CallRequest) -> Result<CallVerdict> {
    call.service.evaluate(request, Proof::Prompt, call.caller).await
}

pub(super) async fn notices(call: Call, audience: Audience) -> Result<Notices> {
    Ok(call.service.take_notices(audience).await)
}
