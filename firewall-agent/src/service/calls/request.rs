//! A call as it was asked about, checked.

use anyhow::Result;
use firewall_policy::{ApprovalId, RequestId, RunId, SessionId, SkillName, ToolCall, Verdict};
use serde_json::{Value, json};

use crate::dry_run;
use crate::refusal::require;
use crate::service::Caller;
use crate::views::CallRequest;

const MAX_ACTIVE_SKILLS: usize = 256;

/// How a call shows that it is the one which a person approved once.
pub enum Proof {
    /// By the approval's id, if it gives one.
    Id(Option<ApprovalId>),
    /// By being the same. A model can send it again, but no header with it.
    Sameness,
    /// The same; and the caller's own user may let a held call pass, so that counts as made.
    Prompt,
}

impl Proof {
    pub fn may_be_made(&self, verdict: Verdict) -> bool {
        verdict.passes() || verdict == Verdict::PendingApproval && matches!(self, Self::Prompt)
    }
}

pub struct Asked {
    pub call: ToolCall,
    /// Why its destination is of no use.
    pub fault: Option<String>,
    /// The string in which the arguments came, if they did.
    pub written: Option<String>,
    pub skill: Option<SkillName>,
    pub active: Vec<SkillName>,
    pub run: Option<RunId>,
    pub session: Option<SessionId>,
    pub request: Option<RequestId>,
    pub caller: Caller,
    /// Whether it comes through the MCP gateway.
    pub is_relayed: bool,
}

impl Asked {
    pub fn new(mut request: CallRequest, caller: Caller) -> Result<Self> {
        let active = request.active_skills.take().unwrap_or_default();
        require!(
            Invalid,
            active.len() <= MAX_ACTIVE_SKILLS,
            "`active_skills` has more than {MAX_ACTIVE_SKILLS} names"
        );
        let dry_run::Described { call, fault, written } = dry_run::call(&mut request)?;
        let CallRequest { skill, run_id: run, session_id: session, request_id: request, .. } =
            request;
        Ok(Self {
            call,
            fault,
            written,
            skill,
            active,
            run,
            session,
            request,
            caller,
            is_relayed: false,
        })
    }

    pub fn named(&self) -> impl Iterator<Item = &SkillName> {
        self.skill.iter().chain(&self.active)
    }

    /// All that an approval of it is for.
    pub fn identity(&self) -> String {
        let ToolCall { stage, tool, arguments, destination, cost } = &self.call;
        let destination = destination.as_ref().map(ToString::to_string);
        let mut all = json!([
            self.caller.to_string(),
            stage,
            tool,
            arguments,
            destination,
            cost,
            self.skill,
            self.active
        ]);
        all.sort_all_objects();
        all.to_string()
    }

    /// The arguments for the caller to use, in the form in which it gave them.
    pub fn returned(self, sanitized: Option<Value>) -> Value {
        match (sanitized, self.written) {
            (Some(arguments), Some(_)) => arguments.to_string().into(),
            (Some(arguments), None) => arguments,
            (None, Some(text)) => text.into(),
            (None, None) => self.call.arguments,
        }
    }
}
