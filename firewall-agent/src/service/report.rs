//! The agent's state in figures, for `status` and for metrics.

use std::sync::Arc;

use firewall_common::grant::MAX_GRANTS;
use firewall_common::state::{
    MAX_LEARNED, MAX_SOCKET_GRANTS, SKILL_SLOTS, SkillCounters, UNKNOWN_SKILL,
};
use firewall_common::tables::PAGE_SIZE;
use firewall_policy::limits::{MANIFESTS_BYTES, TABLE_BYTES};

use super::policy::Reloads;
use super::{Service, ledger};
use crate::kernel::{FIRST_SLOT, HookHealth, may_end_with_us};
use crate::records::{PolicyView, Status, path_text};

/// How many auto-detected skills have a label of their own. The rest share one.
const LABELLED_AUTO_DETECTED: usize = 100;

const FRAIL_PINS: &str = "the pins are on a bpffs that was mounted in this mount namespace, so \
    enforcement may end with it; in a container, bind the host's /sys/fs/bpf";

pub struct Measurements {
    /// By label, which can repeat. No skill's name has parentheses.
    pub skills: Vec<(String, SkillCounters)>,
    pub events_dropped: u64,
    pub addresses_dropped: u64,
    pub reloads: Reloads,
    pub generation: u64,
    pub is_ready: bool,
    pub runs_active: usize,
    pub approvals_pending: usize,
    pub workloads_governed: usize,
    pub workloads_waiting: usize,
    pub watch_errors: u64,
    pub hooks: Vec<HookHealth>,
    /// The name, entries and capacity of each map that can fill up.
    pub maps: [(&'static str, usize, usize); 7],
}

impl Measurements {
    pub fn spend(&self) -> impl Iterator<Item = (&str, f64)> {
        self.skills.iter().map(|(label, counters)| (label.as_str(), total_spend(counters)))
    }
}

/// In cents.
pub fn total_spend(counters: &SkillCounters) -> f64 {
    let [millionths, billionths] = counters.spend.map(u128::from);
    (millionths * 1000 + billionths) as f64 / 1e9
}

impl Service {
    pub fn measurements(&self) -> Measurements {
        let (maps, state) = (&self.kernel.maps, self.state());
        let (listed, mut detected): (Vec<_>, Vec<_>) =
            state.registry.skills.iter().partition(|(_, skill)| skill.is_registered());
        detected.sort_by_key(|(_, skill)| skill.slot);
        let others = detected.split_off(detected.len().min(LABELLED_AUTO_DETECTED));
        let labelled =
            listed.into_iter().chain(detected).map(|(name, it)| (name.as_str(), it.slot));
        let others = others.into_iter().map(|(_, skill)| ("(other)", skill.slot));
        let skills = labelled.chain(others).chain([("(unknown)", UNKNOWN_SKILL)]);
        let globals = maps.globals();
        Measurements {
            skills: skills.map(|(label, slot)| (label.to_owned(), maps.counters(slot))).collect(),
            events_dropped: globals.events_dropped,
            addresses_dropped: globals.addresses_dropped,
            reloads: state.reloads.clone(),
            generation: globals.generation,
            runs_active: state.ledger.active_runs(|_| true),
            approvals_pending: state.desk.pending().count(),
            workloads_governed: state.ledger.active_runs(|it| it.workload.is_some()),
            workloads_waiting: state.census.waiting,
            watch_errors: state.census.watch_errors,
            is_ready: self.check_ready().is_ok(),
            hooks: self.monitor.last().hooks,
            maps: [
                ("launches", state.ledger.launches.len(), ledger::CAPACITY),
                ("accounts", state.ledger.runs.len(), ledger::CAPACITY),
                ("skills", state.registry.skills.len(), SKILL_SLOTS - FIRST_SLOT as usize),
                (
                    "tables",
                    state.policy.image.len() as usize,
                    (TABLE_BYTES + MANIFESTS_BYTES) / PAGE_SIZE,
                ),
                ("learned", state.tidied.learned, MAX_LEARNED),
                ("sockets", state.tidied.sockets, MAX_SOCKET_GRANTS),
                ("grants", state.desk.grants(), MAX_GRANTS),
            ],
        }
    }

    pub async fn status(self: &Arc<Self>) -> Status {
        let health = self.health().await;
        let (state, globals) = (self.state(), self.kernel.maps.globals());
        let policies = state.policy.config.policies.iter().map(|policy| PolicyView {
            name: policy.name.clone(),
            is_default: policy.is_default,
            enabled: policy.enabled,
            shadow_mode: policy.shadow_mode,
            default_verdict: policy.default_verdict.to_string(),
            rules: policy.all_rules().count(),
        });
        Status {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            pid: std::process::id(),
            ready: health.fault.is_none(),
            fault: health.fault,
            warnings: Vec::from_iter(
                may_end_with_us(&self.setup.places.pin_dir).then(|| FRAIL_PINS.to_owned()),
            ),
            exec_backend: self.kernel.exec_backend(),
            unix_sockets: self.kernel.socket_guard(),
            resolvers: state.policy.config.resolvers().to_vec(),
            hooks: health.hooks,
            policy_path: self.setup.policy_path.as_ref().map(path_text),
            generation: globals.generation,
            reload_error: state.reloads.last_error.clone(),
            observe_mode: state.policy.config.observe_mode,
            policies: policies.collect(),
            skills: state.registry.skills.values().filter(|it| it.is_visible()).count(),
            runs_active: state.ledger.active_runs(|_| true),
            events_dropped: globals.events_dropped,
            cgroup_root: path_text(&self.setup.places.cgroup_root),
            pin_dir: path_text(&self.setup.places.pin_dir),
            listen: self.setup.listen,
            tls: self.setup.has_tls,
            approvals_pending: state.desk.pending().count(),
        }
    }
}
