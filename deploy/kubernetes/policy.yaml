version: 1
skills:
  - name: weather
policies:
  - name: default
    is_default: true
    default_verdict: deny
    rules:
      - id: pod-sandbox
        exec: { path: [/pause] }
        verdict: allow
      - id: programs
        notes: Paths are those inside the container. This covers `skillwall wait` too.
        exec: { path: ["/usr/**", "/bin/**"] }
        verdict: allow
      - id: weather-api
        skill_name_glob: weather
        egress: { to: [api.example.com], ports: [443] }
        cost: { per_action_cents: 1 }
        cap_cost_cents: 50
        verdict: cap_cost
