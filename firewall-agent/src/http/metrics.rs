//! The Prometheus metrics. The counts live in the kernel, so each scrape builds them afresh.

use firewall_policy::{Stage, Verdict};
use prometheus::{CounterVec, GaugeVec, Opts, Registry, Result, TextEncoder};

use crate::service::Measurements;

type Sample<'a> = (Vec<&'a str>, f64);

pub struct Metric {
    /// That of a counter ends in `_total`.
    pub name: &'static str,
    pub labels: &'static [&'static str],
    pub help: &'static str,
    samples: for<'a> fn(&'a Measurements) -> Vec<Sample<'a>>,
}

pub const METRICS: &[Metric] = &[
    Metric {
        name: "skillwall_decisions_total",
        labels: &["skill", "stage", "verdict"],
        help: "Verdicts of the kernel and on tool calls: exact even when events are lost.",
        samples: decisions,
    },
    Metric {
        name: "skillwall_events_dropped_total",
        labels: &[],
        help: "Events lost to a full buffer or to a history that could not be written.",
        samples: |it| vec![(vec![], it.events_dropped as f64)],
    },
    Metric {
        name: "skillwall_addresses_dropped_total",
        labels: &[],
        help: "Addresses in DNS answers that found no room in the kernel, and so stayed closed.",
        samples: |it| vec![(vec![], it.addresses_dropped as f64)],
    },
    Metric {
        name: "skillwall_policy_reloads_total",
        labels: &["result"],
        help: "Reloads since the agent started, by result: ok or error.",
        samples: |it| {
            vec![
                (vec!["ok"], it.reloads.accepted as f64),
                (vec!["error"], it.reloads.refused as f64),
            ]
        },
    },
    Metric {
        name: "skillwall_policy_last_reload_successful",
        labels: &[],
        help: "0 from a refused reload until one is accepted, else 1.",
        samples: |it| vec![(vec![], it.reloads.last_error.is_none().into())],
    },
    Metric {
        name: "skillwall_policy_generation",
        labels: &[],
        help: "Rises by one with each policy that is installed, at a start or a reload.",
        samples: |it| vec![(vec![], it.generation as f64)],
    },
    Metric {
        name: "skillwall_runs_active",
        labels: &[],
        help: "Runs with a launch that has not ended.",
        samples: |it| vec![(vec![], it.runs_active as f64)],
    },
    Metric {
        name: "skillwall_workloads",
        labels: &["state"],
        help: "Selected cgroups and labelled pods, by state: governed, or waiting to be.",
        samples: |it| {
            vec![
                (vec!["governed"], it.workloads_governed as f64),
                (vec!["waiting"], it.workloads_waiting as f64),
            ]
        },
    },
    Metric {
        name: "skillwall_kubernetes_errors_total",
        labels: &[],
        help: "Times that the list or the watch of pods failed or expired.",
        samples: |it| vec![(vec![], it.watch_errors as f64)],
    },
    Metric {
        name: "skillwall_approvals_pending",
        labels: &[],
        help: "Held actions that wait for a person.",
        samples: |it| vec![(vec![], it.approvals_pending as f64)],
    },
    Metric {
        name: "skillwall_spend_cents_total",
        labels: &["skill"],
        help: "Metered and reported spend, in cents.",
        samples: |it| it.spend().map(|(skill, cents)| (vec![skill], cents)).collect(),
    },
    Metric {
        name: "skillwall_ready",
        labels: &[],
        help: "1 if the last self-test passed and every program is still attached and pinned, else 0.",
        samples: |it| vec![(vec![], it.is_ready.into())],
    },
    Metric {
        name: "skillwall_enforcing",
        labels: &["hook", "backend"],
        help: "1 if the hook stopped a forbidden action in the last self-test, else 0.",
        samples: |it| {
            let hooks = it.hooks.iter();
            hooks
                .map(|it| (vec![it.hook.as_str(), it.backend.name()], it.enforcing.into()))
                .collect()
        },
    },
    Metric {
        name: "skillwall_map_entries",
        labels: &["map"],
        help: "Entries in use in a kernel map: launches, accounts, skills, tables, learned, sockets or grants.",
        samples: |it| it.maps.iter().map(|&(map, used, _)| (vec![map], used as f64)).collect(),
    },
    Metric {
        name: "skillwall_map_capacity",
        labels: &["map"],
        help: "The most entries that a kernel map can have.",
        samples: |it| it.maps.iter().map(|&(map, _, most)| (vec![map], most as f64)).collect(),
    },
];

fn decisions(measurements: &Measurements) -> Vec<Sample<'_>> {
    let mut samples = Vec::new();
    for (skill, counters) in &measurements.skills {
        for (&stage, counts) in Stage::ALL.iter().zip(counters.decisions) {
            for (&verdict, count) in Verdict::ALL.iter().zip(counts) {
                // Most skills make no tool calls.
                if count > 0 || !stage.is_for_tools() && verdict != Verdict::Sanitize {
                    samples
                        .push((vec![skill.as_str(), stage.name(), verdict.name()], count as f64));
                }
            }
        }
    }
    samples
}

impl Metric {
    pub fn is_counter(&self) -> bool {
        self.name.ends_with("_total")
    }
}

pub fn render(measurements: &Measurements) -> Result<String> {
    let registry = Registry::new();
    for metric in METRICS {
        let (options, samples) =
            (Opts::new(metric.name, metric.help), (metric.samples)(measurements));
        if metric.is_counter() {
            let counters = CounterVec::new(options, metric.labels)?;
            for (labels, value) in samples {
                counters.get_metric_with_label_values(&labels)?.inc_by(value);
            }
            registry.register(Box::new(counters))?;
        } else {
            let gauges = GaugeVec::new(options, metric.labels)?;
            for (labels, value) in samples {
                gauges.get_metric_with_label_values(&labels)?.set(value);
            }
            registry.register(Box::new(gauges))?;
        }
    }
    TextEncoder::new().encode_to_string(&registry.gather())
}
