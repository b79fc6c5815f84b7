version: 1
skills:
  - name: weather
policies:
  - name: default
    is_default: true
    default_verdict: deny
    rules:
      - id: no-recursive-delete
        priority: 10
        label: recursive delete is not allowed
        exec: { path: [rm], args_regex: '(^| )-[a-zA-Z]*[rR]' }
        verdict: deny
      - id: system-programs
        priority: 20
        exec: { path: ["/usr/**", "/bin/**"] }
        verdict: allow
      - id: apis
        egress: { to: [api.weather.example, api.rates.example], ports: [8080], protocols: [tcp] }
        cost: { per_action_cents: 1 }
        cap_cost_cents: 3
        verdict: cap_cost
