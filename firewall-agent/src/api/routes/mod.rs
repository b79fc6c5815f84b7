//! Every route, and who may call it.

mod approvals;
mod calls;
mod catalog;
pub mod history;
pub mod policies;
mod servers;
pub mod skills;
mod tokens;

use std::sync::OnceLock;

use super::route::Access::*;
use super::route::Route;

pub fn all() -> &'static [Route] {
    // A `LazyLock` would bring the whole agent into the build of the unit tests.
    static ALL: OnceLock<Vec<Route>> = OnceLock::new();
    ALL.get_or_init(list)
}

#[rustfmt::skip]
fn list() -> Vec<Route> { vec![
    Route::new("GET settings", Member, "The settings in force", policies::settings),
    Route::new("PUT settings", Developer, "Change the given settings", policies::change_settings),
    Route::new("GET policies", Member, "The policies, with counts of rules and attachments", policies::list).paged(),
    Route::new("GET policies/{id}", Member, "A policy, with its rules", policies::show),
    Route::new("POST policies", Developer, "Add a policy", policies::create).creates(),
    Route::new("PUT policies", Developer, "Change the given keys of a policy", policies::update),
    Route::new("DELETE policies/{id}", Developer, "Delete a policy that is not attached", policies::delete),
    Route::new("GET presets", Member, "The presets, with their rules", policies::presets).paged(),
    Route::new("GET simulate", Member, "What an autonomy level would have changed", policies::simulate),
    Route::new("POST autonomy", Developer, "Apply an autonomy level", policies::set_autonomy),
    Route::new("POST autonomy/undo/{id}", Developer, "Undo that, by its audit id", policies::undo_autonomy),
    Route::new("POST test", Developer, "The verdict that an action would get now", policies::test),

    Route::new("GET skills", Member, "The skills", skills::list).paged(),
    Route::new("GET skills/{id}", Developer, "A skill, with its texts", skills::show),
    Route::new("POST skills", Developer, "Scan and add a skill", skills::create).creates(),
    Route::new("PUT skills/{id}", Developer, "Change a skill's mode, policy or manifest", skills::update),
    Route::new("DELETE skills/{id}", Developer, "Remove a skill", skills::delete),
    Route::new("POST skills/{id}/rescan", Developer, "Scan a skill again", skills::rescan),

    Route::new("GET events", Developer, "Events, newest first", history::events).paged(),
    Route::new("GET events/by-request/{id}", Developer, "The events of a request id, oldest first", history::by_request).paged(),
    Route::new("GET events/aggregate", Developer, "Sums by run, session or skill", history::aggregate).paged(),
    Route::new("GET trace/by-run", Developer, "A run, and its events in order", history::trace).paged(),
    Route::new("GET discovered-tools", Member, "Each program, destination and tool that was seen", history::tools).paged(),
    Route::new("GET anomalies", Member, "Anomalies, newest first", history::anomalies).paged(),
    Route::new("POST anomalies/snooze", Developer, "Silence anomalies for a while", history::snooze),
    Route::new("GET audit", Developer, "Who changed what, newest first", history::audit).paged(),

    Route::new("GET mcp/servers", Member, "The MCP servers behind the gateway", servers::list).paged(),
    Route::new("GET mcp/servers/{id}", Developer, "A server, with the tools that it lists now", servers::show),
    Route::new("POST mcp/servers", Developer, "Add a server, or change how one is reached", servers::add).creates(),
    Route::new("POST mcp/servers/{id}/approve", Developer, "Pin the tools that are held for review", servers::approve),
    Route::new("DELETE mcp/servers/{id}", Developer, "Remove a server and its skill", servers::remove),

    Route::new("POST /api/v1/firewall/evaluate", Gateway, "Judge a tool call, and charge it", calls::evaluate).for_each_call(),
    Route::new("POST /api/v1/firewall/evaluate_plan", Gateway, "Judge calls in turn, and spend nothing", calls::evaluate_plan),
    Route::new("POST /api/v1/firewall/hook", Gateway, "As evaluate, with 200 for any verdict and no id needed for a retry", calls::hook).for_each_call(),
    Route::new("POST /api/v1/firewall/denials", Gateway, "Take what the kernel has stopped in a run or a session", calls::notices).for_each_call(),

    Route::new("GET approvals", Developer, "Approvals, newest first", approvals::list).paged(),
    Route::new("POST approvals/{id}", Developer, "Approve or reject a held action", approvals::answer),
    Route::new("GET /api/v1/firewall/approvals/{id}", Gateway, "An approval", approvals::show),
    Route::new("POST /api/v1/firewall/approvals/{id}/callback", Signature, "The webhook's answer", approvals::answer),
    Route::new("POST /api/v1/firewall/runs/{id}/spend", Gateway, "Add to a run's spend", history::spend),
    Route::new("GET /api/v1/skills", Member, "The skills, with their safety", catalog::list).paged(),
    Route::new("GET /api/v1/skills/badge", Member, "A skill's safety as a badge", catalog::badge).serves("image/svg+xml"),

    Route::new("GET tokens", Root, "The tokens", tokens::list).paged(),
    Route::new("POST tokens", Root, "Make a token", tokens::create).creates(),
    Route::new("PUT tokens/{id}", Root, "Attach a token to a policy", tokens::attach),
    Route::new("DELETE tokens/{id}", Root, "Revoke a token", tokens::revoke),
]}
