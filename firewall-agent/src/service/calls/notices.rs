//! What the kernel stopped behind a tool, kept until a model has been told.

use std::collections::HashMap;

use crate::records::Event;
use crate::service::{Service, State};
use crate::views::{Audience, Notices};

/// For one launch, and in one answer.
const MAX_NOTICES: usize = 8;

/// By launch.
pub type Untold = HashMap<u64, Vec<String>>;

impl State {
    pub(in crate::service) fn keep_to_tell(&mut self, launch: u64, event: &Event) {
        let untold = self.untold.entry(launch).or_default();
        let notice = event.told();
        if !untold.contains(&notice) {
            if untold.len() == MAX_NOTICES {
                untold.remove(0);
            }
            untold.push(notice);
        }
    }
}

impl Service {
    /// Those of its launches, and of the launches inside them.
    pub async fn take_notices(&self, Audience { run_id, session_id }: Audience) -> Notices {
        self.catch_up_with_denials().await;
        let State { untold, ledger, .. } = &mut *self.state();
        let is_theirs = |id: &u64, _: &mut _| {
            ledger.chain(*id).any(|(_, it)| {
                Some(&it.run) == run_id.as_ref() || session_id.is_some() && it.session == session_id
            })
        };
        let mut taken: Vec<_> = untold.extract_if(is_theirs).collect();
        taken.sort_unstable_by_key(|it| it.0);
        let mut items: Vec<_> = taken.into_iter().flat_map(|it| it.1).collect();
        items.dedup();
        items.drain(..items.len().saturating_sub(MAX_NOTICES));
        Notices { items }
    }
}
