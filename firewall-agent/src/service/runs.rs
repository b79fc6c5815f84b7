//! Runs as users see them, and the spend that they report.

use anyhow::Result;
use firewall_common::state::MAX_DEPTH;
use firewall_policy::{Cents, RunId};

use super::Service;
use crate::records::RunView;
use crate::refusal::Kind;
use crate::store;
use crate::views::Tally;

impl Service {
    /// Adds reported spend to a run, and to each that it is nested in.
    pub async fn spend(&self, id: RunId, amount: Cents) -> Result<RunView> {
        let alone = self.resuming.lock().await;
        let mut next = self.charge(id.clone(), amount).await?.parent;
        for _ in 1..MAX_DEPTH {
            // One that has aged out has no cap left to hold.
            let Some(outer) = next else { break };
            next = self.charge(outer, amount).await.ok().and_then(|outer| outer.parent);
        }
        drop(alone);
        self.run(id).await
    }

    /// A run that has ended carries the amount into its next launch.
    async fn charge(&self, id: RunId, amount: Cents) -> Result<store::Run> {
        let stored = self.history.run(id.clone()).await?;
        let (record, is_in_kernel) = {
            let (maps, state) = (&self.kernel.maps, &mut *self.state());
            let (record, is_in_kernel) = match (state.ledger.runs.get_mut(&id), stored) {
                (Some(run), _) => {
                    maps.charge_account(run.account, amount);
                    run.refresh(maps);
                    (run.record.clone(), true)
                }
                (None, Some(run)) => {
                    (store::Run { spend: run.spend.saturating_add(amount), ..run }, false)
                }
                (None, None) => return Err(unknown(&id)),
            };
            if let Some(skill) = state.registry.skills.get(&record.skill) {
                maps.charge_skill(skill.slot, amount);
            }
            if is_in_kernel {
                self.history.save_run(record.clone());
                self.sweep_launches(state, |launch| launch.run == id);
            }
            (record, is_in_kernel)
        };
        if !is_in_kernel {
            self.history.commit_run(record.clone()).await?;
        }
        Ok(record)
    }

    pub(super) fn save_spend(&self) {
        for run in self.state().ledger.runs.values_mut() {
            if run.refresh(&self.kernel.maps) {
                self.history.save_run(run.record.clone());
            }
        }
    }

    /// Oldest first.
    pub async fn runs(&self) -> Result<Vec<RunView>> {
        self.catch_up().await;
        self.save_spend();
        let mut runs = self.history.tallied_runs(None).await?;
        runs.sort_by_key(|it| it.0.started);
        Ok(runs.into_iter().map(view).collect())
    }

    pub(super) async fn run(&self, id: RunId) -> Result<RunView> {
        self.save_spend();
        self.history
            .tallied_runs(Some(id.clone()))
            .await?
            .pop()
            .map(view)
            .ok_or_else(|| unknown(&id))
    }
}

fn unknown(id: &RunId) -> anyhow::Error {
    Kind::NotFound.says(format!("no run has the id \"{id}\"; `skillwall runs` shows them"))
}

fn view((run, tally): (store::Run, Tally)) -> RunView {
    RunView {
        tally,
        quarters: run.quarters,
        restriction: run.restriction,
        run: run.id,
        skill: run.skill,
        session: run.session,
        parent: run.parent,
        active: run.ended.is_none(),
        started: run.started,
        ended: run.ended,
        launches: run.launches,
        exit_code: run.exit_code,
        spend_cents: run.spend.to_f64(),
    }
}
