//! The dashboard and the alerts, on a real Prometheus.

use std::fs;
use std::process::{Command, Stdio};

use serde_json::{Value, json};
use skillwall_lab::cluster::write_config_map;
use skillwall_lab::step::{EPERM, Step};
use skillwall_lab::{Daemon, Lab, Ran, eventually, in_repository, policy, prepared};

use crate::runtime::list;

/// Empty until Prometheus serves.
fn query(lab: &Lab, expression: &str) -> Vec<Value> {
    let mut curl = lab.program("curl");
    curl.args([
        "-s",
        "http://127.0.0.1:9090/api/v1/query",
        "--data-urlencode",
        &format!("query={expression}"),
    ]);
    let answer: Value = serde_json::from_str(&Ran::of(&mut curl).stdout).unwrap_or_default();
    assert_ne!(answer["status"], "error", "{expression}: {answer}");
    list(&answer["data"]["result"])
}

#[test]
#[ignore = "needs Prometheus"]
fn every_dashboard_query_has_data_and_a_bad_config_map_fires_an_alert() {
    let mut lab = Lab::default();
    write_config_map(&lab.path("config"), "policy.yaml", &policy(&[""; 0]));
    lab.start(&["--policy", &lab.path("config")]);
    let config = json!({
        "global": { "scrape_interval": "1s", "evaluation_interval": "1s" },
        "rule_files": [in_repository("deploy/prometheus/alerts.yaml")],
        "scrape_configs": [{ "job_name": "skillwall", "static_configs": [{ "targets": ["127.0.0.1:9477"] }] }],
    });
    fs::write(lab.path("prometheus.yml"), config.to_string()).unwrap();
    let mut prometheus = lab.program(prepared("PROMETHEUS").to_str().unwrap());
    prometheus.args([
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=series",
        "--web.listen-address=127.0.0.1:9090",
    ]);
    let _prometheus = Daemon(prometheus.stderr(Stdio::null()).spawn().unwrap());

    let mut probe = lab.probe();
    let text = fs::read_to_string(in_repository("deploy/grafana/dashboard.json")).unwrap();
    let filled =
        text.replace("$instance", ".*").replace("$skill", "s").replace("$__rate_interval", "1m");
    let dashboard: Value = serde_json::from_str(&filled).unwrap();
    let targets = list(&dashboard["panels"]).into_iter().flat_map(|it| list(&it["targets"]));
    let expressions: Vec<_> = targets.map(|it| it["expr"].as_str().unwrap().to_owned()).collect();
    assert_eq!(expressions.len(), 15);
    for expression in &expressions {
        eventually(expression, || !query(&lab, expression).is_empty());
    }
    for variable in list(&dashboard["templating"]["list"]).iter().filter(|it| it["type"] == "query")
    {
        let inner = variable["query"]
            .as_str()
            .unwrap()
            .trim_start_matches("label_values(")
            .trim_end_matches(')');
        let (metric, label) = inner.split_once(", ").unwrap();
        assert!(query(&lab, metric)[0]["metric"][label].is_string(), "{inner}");
    }
    let alerts = fs::read_to_string(in_repository("deploy/prometheus/alerts.yaml")).unwrap();
    for metric in alerts
        .split(|it: char| it != '_' && !it.is_alphanumeric())
        .filter(|it| it.starts_with("skillwall_"))
    {
        assert!(!query(&lab, metric).is_empty(), "an alert reads {metric}, which the agent lacks");
    }

    let firing = || query(&lab, "ALERTS{alertstate='firing'}");
    assert_eq!(firing(), [] as [Value; 0]);
    write_config_map(&lab.path("config"), "policy.yaml", "policies: {");
    eventually("an alert fires", || !firing().is_empty());
    assert_eq!(firing()[0]["metric"]["alertname"], "SkillwallReloadFailed");
    assert_eq!(probe.attempt(Step::Connect("127.0.0.1:1".parse().unwrap())), EPERM);
}

#[test]
#[ignore = "needs promtool"]
fn each_alert_fires_when_it_should_and_not_before() {
    let [alerts, cases] =
        ["alerts.yaml", "alerts.test.yaml"].map(|it| in_repository("deploy/prometheus").join(it));
    Ran::of(Command::new(prepared("PROMTOOL")).args(["test", "rules"]).arg(&cases)).succeeded();
    let [alerts, cases] = [alerts, cases].map(|it| fs::read_to_string(it).unwrap());
    for name in alerts.lines().filter_map(|it| it.trim().strip_prefix("- alert: ")) {
        assert!(cases.contains(&format!("- alertname: {name}\n")), "{name} has no test");
    }
}
