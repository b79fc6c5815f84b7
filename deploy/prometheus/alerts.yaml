groups:
  - name: skillwall
    rules:
      - alert: SkillwallNotEnforcing
        expr: skillwall_ready == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The self-test fails on {{ $labels.instance }}. `skillwall status` has the cause.

      - alert: SkillwallAgentDown
        expr: up{job="skillwall"} == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: No agent answers on {{ $labels.instance }}. Its runs stay governed, and new pods are not.

      - alert: SkillwallReloadFailed
        expr: skillwall_policy_last_reload_successful == 0
        labels: { severity: warning }
        annotations:
          summary: The old policy stays in force on {{ $labels.instance }}. `skillwall status` has the error.

      - alert: SkillwallEventsLost
        expr: increase(skillwall_events_dropped_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: Events were lost on {{ $labels.instance }}. No verdict has changed.

      - alert: SkillwallMapNearlyFull
        expr: skillwall_map_entries / skillwall_map_capacity > 0.9
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The map {{ $labels.map }} on {{ $labels.instance }} is over 90% full. What finds no room is denied.

      - alert: SkillwallDenialBurst
        expr: sum by (instance, skill) (increase(skillwall_decisions_total{verdict="deny"}[5m])) > 100
        labels: { severity: warning }
        annotations:
          summary: The skill {{ $labels.skill }} had over 100 denials in 5 minutes on {{ $labels.instance }}.

      - alert: SkillwallApprovalsWaiting
        expr: skillwall_approvals_pending > 0
        for: 2m
        labels: { severity: info }
        annotations:
          summary: Actions wait for a person on {{ $labels.instance }}.

      - alert: SkillwallWorkloadNotGoverned
        expr: skillwall_workloads{state="waiting"} > 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: A labelled pod or a selected cgroup on {{ $labels.instance }} is not governed.

      - alert: SkillwallPodWatchFailing
        expr: increase(skillwall_kubernetes_errors_total[5m]) > 4
        labels: { severity: warning }
        annotations:
          summary: The agent on {{ $labels.instance }} cannot watch pods, so new ones are not governed.
