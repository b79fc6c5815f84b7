//! Finds the open connections that are no longer allowed, so that their ends can be told.

use std::sync::Arc;

use firewall_common::destination::Key;
use firewall_common::grant::GrantKey;
use firewall_common::name::Name;
use firewall_common::protocol::greeting::Claim;
use firewall_common::state::{FlowState, Naming};
use firewall_policy::{Action, Connection, Greeting, Mode, Subject, Verdict};

use super::ledger::Launch;
use super::{Service, State};
use crate::kernel::OpenFlow;

impl Service {
    /// Has the open connections of some launches judged again, and of those nested in them.
    pub(super) fn sweep_launches(&self, state: &mut State, is_affected: impl Fn(&Launch) -> bool) {
        let (ledger, to_sweep) = (&state.ledger, &mut state.to_sweep);
        let ids = ledger.live().map(|(id, _)| id);
        to_sweep.extend(ids.filter(|&id| ledger.chain(id).any(|(_, launch)| is_affected(launch))));
        self.start_sweep(state);
    }

    pub(super) fn start_sweep(&self, state: &State) {
        if !state.to_sweep.is_empty() {
            self.sweep_wanted.notify_one();
        }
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
        let mut chain = state.ledger.chain(open.flow.actor.cgroup).peekable();
        if let Some((_, launch)) = chain.peek()
            && open.flow.state == FlowState::Held as u8
            && state
                .desk
                .has_failed(GrantKey { scope: launch.scopes.run, action: open.flow.action })
        {
            return true;
        }
        chain.any(|(id, launch)| self.is_forbidden_to(&state, id, launch, open).unwrap_or(false))
    }

    fn is_forbidden_to(
        &self,
        state: &State,
        id: u64,
        launch: &Launch,
        open: &OpenFlow,
    ) -> Option<bool> {
        let (pinned, config) = (self.kernel.maps.launch(id)?, &state.policy.config);
        let mode = pinned.mode_under(state.registry.skills.get(&launch.skill)?.mode() as u8);
        let mode = Mode::from_byte(mode);
        Some(match FlowState::from_byte(open.flow.state) {
            FlowState::Cut => true,
            FlowState::Unconnected | FlowState::Unjudged => {
                let mut listed =
                    config.skills.get(&launch.skill).into_iter().flat_map(|it| &it.listen);
                let exposed = open.local.filter(|it| !Key::from(it.ip()).is_loopback());
                mode != Mode::Allow
                    || exposed.map(|it| it.port()).is_some_and(|port| {
                        !pinned.ports.contains(&port) && !listed.any(|it| it.contains(&port))
                    })
            }
            FlowState::Open | FlowState::Held => {
                let spent = self.kernel.maps.spend(state.ledger.runs.get(&launch.run)?.account);
                let mut connection = Connection::from(open.flow.peer);
                if let Some(naming) = &open.naming {
                    (connection.learned, connection.greeting) =
                        (text(&naming.learned), greeting(naming));
                }
                let is_online = pinned.is_online != 0;
                let subject = Subject { skill: &launch.skill, mode, spent, is_online };
                let is_new = open.flow.state == FlowState::Held as u8;
                let action =
                    if is_new { Action::Connect(connection) } else { Action::Continue(connection) };
                match config.evaluate(subject, &action).verdict {
                    // It waits for a person, or one has approved it.
                    Verdict::PendingApproval => open.flow.action == 0,
                    verdict => !verdict.passes(),
                }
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
