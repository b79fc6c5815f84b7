//! Calls that are judged in turn, as if each were made, while nothing is charged or recorded.

use anyhow::Result;
use firewall_policy::{Cents, RunId, Verdict};

use super::Asked;
use super::verdict::Standing;
use crate::kernel::uptime;
use crate::refusal::require;
use crate::service::sequences::Trails;
use crate::service::{Caller, Service};
use crate::views::{CallRequest, CallVerdict, Plan, PlanVerdict};

const MAX_STEPS: usize = 256;

impl Service {
    pub async fn evaluate_plan(&self, plan: Plan, caller: Caller) -> Result<PlanVerdict> {
        let Plan { mut steps, skill, active_skills, run_id, session_id, request_id } = plan;
        require!(
            Invalid,
            (1..=MAX_STEPS).contains(&steps.len()),
            "a plan has 1 to {MAX_STEPS} steps"
        );
        let run = run_id.or_else(|| steps[0].run_id.clone());
        for step in &mut steps {
            require!(
                Invalid,
                step.run_id.is_none() || step.run_id == run,
                "the steps of a plan have one run"
            );
            step.session_id = step.session_id.take().or_else(|| session_id.clone());
            step.request_id = step.request_id.take().or_else(|| request_id.clone());
            step.skill = step.skill.take().or_else(|| skill.clone());
            step.active_skills = step.active_skills.take().or_else(|| active_skills.clone());
        }
        self.rehearse(run, steps, Cents::default(), caller).await
    }

    /// `more` is taken to be spent on top of what the run has.
    pub(super) async fn rehearse(
        &self,
        run: Option<RunId>,
        steps: Vec<CallRequest>,
        more: Cents,
        caller: Caller,
    ) -> Result<PlanVerdict> {
        let stored = match &run {
            Some(id) => self.history.run(id.clone()).await?,
            None => None,
        };
        let state = &mut *self.state();
        self.collect_events_in(state);
        let live = run.as_ref().and_then(|it| state.ledger.runs.get(it));
        let record = live.map(|it| &it.record).or(stored.as_ref());
        let spent = live.map(|it| self.kernel.maps.spend(it.account)).or(record.map(|it| it.spend));
        let spent = spent.unwrap_or_default().saturating_add(more);
        let own = state.trails.iter().filter(|it| Some(&it.0.0) == run.as_ref());
        let mut trails: Trails = own.map(|(key, it)| (key.clone(), it.clone())).collect();
        // The steps follow each other, with or without a run.
        let run = run.map_or_else(|| "plan".parse().map_err(anyhow::Error::msg), Ok)?;

        let (mut cost, mut verdicts) = (Cents::default(), Vec::new());
        for step in steps {
            let asked = Asked { run: Some(run.clone()), ..Asked::new(step, caller)? };
            let restriction = record.and_then(|it| it.restriction.as_ref());
            let standing =
                Standing { spent: spent.saturating_add(cost), restriction, trails: &trails };
            let weighed =
                state.weigh(&state.policy.config, &asked, &state.parties(&asked), &standing);
            cost = cost.saturating_add(weighed.cost);
            weighed.advance(&mut trails, &run, uptime(), true);
            let sanitized = weighed.sanitized(&asked.call.arguments);
            let arguments = asked.returned(sanitized);
            verdicts.push(CallVerdict { decision: weighed.decision, arguments, approval_id: None });
        }
        let verdict = verdicts.iter().map(|it| it.decision.verdict).max_by_key(|it| it.severity());
        Ok(PlanVerdict {
            verdict: verdict.unwrap_or(Verdict::Allow),
            cost_cents: cost.to_f64(),
            steps: verdicts,
        })
    }
}
