# Each alert is quiet at 10 minutes, and fires at 18.
rule_files: [alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - { series: 'skillwall_ready{instance="a"}', values: 1x9 0x9 }
    alert_rule_test:
      - { alertname: SkillwallNotEnforcing, eval_time: 10m }
      - alertname: SkillwallNotEnforcing
        eval_time: 18m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations: { summary: "The self-test fails on a. `skillwall status` has the cause." }
  - interval: 1m
    input_series:
      - { series: 'up{job="skillwall", instance="a"}', values: 1x9 0x9 }
      - { series: 'up{job="other", instance="a"}', values: 0x19 }
    alert_rule_test:
      - { alertname: SkillwallAgentDown, eval_time: 10m }
      - alertname: SkillwallAgentDown
        eval_time: 18m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, job: skillwall }
            exp_annotations: { summary: "No agent answers on a. Its runs stay governed, and new pods are not." }
  - interval: 1m
    input_series:
      - { series: 'skillwall_policy_last_reload_successful{instance="a"}', values: 1x10 0x9 }
    alert_rule_test:
      - { alertname: SkillwallReloadFailed, eval_time: 10m }
      - alertname: SkillwallReloadFailed
        eval_time: 18m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: "The old policy stays in force on a. `skillwall status` has the error." }
  - interval: 1m
    input_series:
      - { series: 'skillwall_events_dropped_total{instance="a"}', values: 7x10 8x9 }
    alert_rule_test:
      - { alertname: SkillwallEventsLost, eval_time: 10m }
      - alertname: SkillwallEventsLost
        eval_time: 18m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: "Events were lost on a. No verdict has changed." }
  - interval: 1m
    input_series:
      - { series: 'skillwall_map_entries{instance="a", map="learned"}', values: 90x9 91x9 }
      - { series: 'skillwall_map_capacity{instance="a", map="learned"}', values: 100x19 }
    alert_rule_test:
      - { alertname: SkillwallMapNearlyFull, eval_time: 10m }
      - alertname: SkillwallMapNearlyFull
        eval_time: 18m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, map: learned }
            exp_annotations: { summary: "The map learned on a is over 90% full. What finds no room is denied." }
  - interval: 1m
    input_series:
      - { series: 'skillwall_decisions_total{instance="a", skill="s", verdict="deny"}', values: 0+10x10 150+50x9 }
      - { series: 'skillwall_decisions_total{instance="a", skill="s", verdict="allow"}', values: 0+1000x19 }
    alert_rule_test:
      - { alertname: SkillwallDenialBurst, eval_time: 10m }
      - alertname: SkillwallDenialBurst
        eval_time: 18m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, skill: s }
            exp_annotations: { summary: "The skill s had over 100 denials in 5 minutes on a." }
  - interval: 1m
    input_series:
      - { series: 'skillwall_approvals_pending{instance="a"}', values: 0x8 1x10 }
    alert_rule_test:
      - { alertname: SkillwallApprovalsWaiting, eval_time: 10m }
      - alertname: SkillwallApprovalsWaiting
        eval_time: 18m
        exp_alerts:
          - exp_labels: { severity: info, instance: a }
            exp_annotations: { summary: "Actions wait for a person on a." }
  - interval: 1m
    input_series:
      - { series: 'skillwall_workloads{instance="a", state="waiting"}', values: 0x8 1x10 }
      - { series: 'skillwall_workloads{instance="a", state="governed"}', values: 3x19 }
    alert_rule_test:
      - { alertname: SkillwallWorkloadNotGoverned, eval_time: 10m }
      - alertname: SkillwallWorkloadNotGoverned
        eval_time: 18m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a, state: waiting }
            exp_annotations: { summary: "A labelled pod or a selected cgroup on a is not governed." }
  - interval: 1m
    input_series:
      - { series: 'skillwall_kubernetes_errors_total{instance="a"}', values: 0x7 1x2 3+2x9 }
    alert_rule_test:
      - { alertname: SkillwallPodWatchFailing, eval_time: 10m }
      - alertname: SkillwallPodWatchFailing
        eval_time: 18m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: "The agent on a cannot watch pods, so new ones are not governed." }
