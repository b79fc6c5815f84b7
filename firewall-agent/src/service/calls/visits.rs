//! A run that has only tool calls. It is given a launch that has already ended, and so an account in
//! the pinned maps: its spend is that of any later launch, and outlasts a killed agent.

use anyhow::Result;
use firewall_common::state::UNKNOWN_SKILL;
use firewall_policy::SkillName;

use super::Asked;
use crate::service::Service;
use crate::service::launches::pinned;
use crate::service::ledger::Launch;

/// No cgroup has an id with this bit.
const VISIT: u64 = 1 << 63;

pub fn is_visit(launch: u64) -> bool {
    launch & VISIT != 0
}

impl Service {
    /// On return the ledger has the call's run, until the next `await`.
    pub(super) async fn enter_run(&self, asked: &Asked) -> Result<()> {
        let is_new = |id: &&_| !self.state().ledger.runs.contains_key(*id);
        let Some(run) = asked.run.as_ref().filter(is_new) else { return Ok(()) };
        let _alone = self.resuming.lock().await;
        let stored = self.history.run(run.clone()).await?;

        let (maps, state) = (&self.kernel.maps, &mut *self.state());
        state.ledger.make_room(maps, &self.history)?;
        let (id, skill) = (rand::random::<u64>() | VISIT, SkillName::unowned().clone());
        let launch = Launch {
            session: asked.session.clone(),
            ..Launch::ended(skill, UNKNOWN_SKILL, run.clone())
        };
        let record = stored.unwrap_or_else(|| {
            let first = launch.first_record(None);
            let skill = asked.skill.clone().unwrap_or(first.skill);
            crate::store::Run { skill, ended: Some(first.started), ..first }
        });
        let opened = state.ledger.open_run(record, id, maps);
        if let Err(error) = opened.and_then(|opened| {
            self.history.save_run(opened.record.clone());
            maps.put_launch(id, pinned(&launch, opened))
        }) {
            state.ledger.close_run_if_unused(run);
            return Err(error);
        }
        state.ledger.insert(id, launch);
        Ok(())
    }
}
