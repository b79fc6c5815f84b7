//! Tool calls, and the verdicts on them.

use firewall_policy::{
    ApprovalId, Decision, RequestId, RunId, SessionId, SkillName, Stage, Verdict,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct CallRequest {
    /// `mcp` unless it is given; `inbound`, `response`, or `egress` with a `destination`.
    pub stage: Option<Stage>,
    pub tool: Option<String>,
    /// A string that holds a JSON object is judged as that object.
    #[serde(default)]
    pub arguments: Value,
    /// A URL, `HOST:PORT`, or a host, which has the port 443.
    pub destination: Option<String>,
    pub skill: Option<SkillName>,
    /// Each untrusted one must permit the call.
    pub active_skills: Option<Vec<SkillName>>,
    /// Without one, nothing is summed up and no sequence is followed.
    pub run_id: Option<RunId>,
    pub session_id: Option<SessionId>,
    pub request_id: Option<RequestId>,
    /// What the call costs, on top of what its rule charges.
    pub cost_cents: Option<f64>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct CallVerdict {
    #[serde(flatten)]
    pub decision: Decision,
    /// What to call the tool with. They differ from those that were given only under `sanitize`.
    pub arguments: Value,
    /// The approval that it waits for, or has used.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub approval_id: Option<ApprovalId>,
}

/// What a step leaves out, it takes from here.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Plan {
    pub steps: Vec<CallRequest>,
    pub skill: Option<SkillName>,
    pub active_skills: Option<Vec<SkillName>>,
    /// The plan goes on from this run's spend and sequences.
    pub run_id: Option<RunId>,
    pub session_id: Option<SessionId>,
    pub request_id: Option<RequestId>,
}

#[derive(Debug, Serialize, JsonSchema)]
pub struct PlanVerdict {
    /// The most severe of its steps.
    pub verdict: Verdict,
    pub cost_cents: f64,
    pub steps: Vec<CallVerdict>,
}

/// The launches of a run, of a session, or of both.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Audience {
    pub run_id: Option<RunId>,
    pub session_id: Option<SessionId>,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Notices {
    /// What the kernel has stopped, in words for a model. Each is given out once.
    pub items: Vec<String>,
}

impl Notices {
    pub fn for_a_model(&self) -> Option<String> {
        let lines: String = self.items.iter().map(|it| format!("\n- {it}")).collect();
        (!lines.is_empty()).then(|| {
            format!(
                "The skillwall firewall stopped these actions in the kernel. Trying again, or by another \
                 way, will not help unless the user changes the policy or approves.{lines}"
            )
        })
    }
}

impl CallVerdict {
    /// Why it did not pass, for a model or a person.
    pub fn refusal(&self) -> String {
        let reason = &self.decision.reason;
        match (self.decision.verdict, &self.approval_id) {
            (Verdict::PendingApproval, Some(id)) => format!("held for approval {id}: {reason}"),
            (Verdict::PendingApproval, None) => format!("held for approval: {reason}"),
            _ => reason.clone(),
        }
    }
}
