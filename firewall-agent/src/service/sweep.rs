//! Finds the open connections that are no longer allowed, so that their ends can be told.

use std::sync::Arc;

use firewall_common::destination::Key;
use firewall_common::name::Name;
use firewall_common::protocol::greeting::Claim;
use firewall_common::state::{FlowState, Naming};
use firewall_policy::{Action, Connection, Greeting, Mode, Subject};

use super::ledger::Launch;
use super::{Service, State};
use crate::kernel::OpenFlow;

impl Service {
    /// Has the open connections of some launches judged again, and of those nested in them.
    pub(super) fn sweep_launches(&self, state: &mut State, is_affected: impl Fn(&Launch) -> bool) {
        let (ledger, to_sweep) = (&state.ledger, &mut state.to_sweep);
        let ids = ledger.live().map(|(id, _)| id);
        to_sweep.extend(ids.filter(|&id| ledger.chain(id).any(|(_, launch)| is_affected(launch))));
        self.sweep_wanted.notify_one();
    }

    pub(super) async fn sweep(self: Arc<Self>) {
        loop {
            self.sweep_wanted.notified().await;
            let launches = std::mem::take(&mut self.state().to_sweep);
            let sweep =
                move |service: &Self| launches.into_iter().for_each(|id| service.sweep_one(id));
            let _ = self.in_background(sweep).await;
        }
    }

    fn sweep_one(&self, id: u64) {
        let cgroup = self.state().ledger.launches.get(&id).and_then(|launch| launch.cgroup.clone());
        if let Some(cgroup) = cgroup {
            self.kernel.reset_flows(&cgroup, |flow| self.forbids(flow));
        }
    }

    /// Whether the kernel would drop the connection's next packet.
    fn forbids(&self, open: &OpenFlow) -> bool {
        let state = self.state();
        let mut chain = state.ledger.chain(open.flow.actor.cgroup);
        chain.any(|(id, launch)| self.is_forbidden_to(&state, id, launch, open).unwrap_or(false))
    }

    fn is_forbidden_to(
        &self,
        state: &State,
        id: u64,
        launch: &Launch,
        open: &OpenFlow,
    ) -> Option<bool> {
        let (mode, config) =
            (state.registry.skills.get(&launch.skill)?.mode(), &state.policy.config);
        Some(match FlowState::from_byte(open.flow.state) {
            FlowState::Cut => true,
            FlowState::Unconnected | FlowState::Unjudged => {
                let mut listed =
                    config.skills.get(&launch.skill).into_iter().flat_map(|it| &it.listen);
                let exposed = open.local.filter(|it| !Key::from(it.ip()).is_loopback());
                mode != Mode::Allow
                    || exposed.is_some_and(|local| !listed.any(|it| it.contains(&local.port())))
            }
            FlowState::Open => {
                let spent = self.kernel.maps.spend(state.ledger.runs.get(&launch.run)?.account);
                let mut connection = Connection::from(open.flow.peer);
                if let Some(naming) = &open.naming {
                    (connection.learned, connection.greeting) =
                        (text(&naming.learned), greeting(naming));
                }
                let is_online = self.kernel.maps.launch(id)?.is_online != 0;
                let subject = Subject { skill: &launch.skill, mode, spent, is_online };
                !config.evaluate(subject, &Action::Continue(connection)).verdict.passes()
            }
        })
    }
}

fn text(name: &Name) -> Option<String> {
    (!name.is_empty()).then(|| String::from_utf8_lossy(name.as_bytes()).into_owned())
}

fn greeting(naming: &Naming) -> Option<Greeting> {
    match naming.claim() {
        Claim::None => None,
        Claim::Name => Some(text(&naming.greeting.name).map_or(Greeting::Nameless, Greeting::Name)),
        Claim::Nameless => Some(Greeting::Nameless),
        Claim::Hidden => Some(Greeting::Hidden),
    }
}
