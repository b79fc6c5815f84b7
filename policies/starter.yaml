# A policy to copy and edit. docs/policy.md explains every key.
#
#   skillwall check policies/starter.yaml
#   skillwall test --policy policies/starter.yaml --skill example --connect api.example.com:443
#   sudo skillwall run --policy policies/starter.yaml --skill example -- COMMAND
version: 1

policies:
  - name: default
    is_default: true # for each skill that names no policy of its own
    default_verdict: deny # for what no rule matches
    shadow_mode: false # true logs what would be denied, and lets it pass
    rules: # the lowest priority runs first, and the first match wins
      - id: no-recursive-delete
        priority: 10
        label: recursive delete is not allowed # shown as the reason
        exec:
          path: [rm] # no slash: a file of this name, wherever it is
          args_regex: '(^| )(-[a-zA-Z]*[rR]|--r)'
        verdict: deny

      # An allow list: a program that a skill downloads or copies is not under /usr.
      - id: system-programs
        priority: 20
        exec: { path: ["/usr/**", "/bin/**"] }
        verdict: allow

      # Names, addresses and CIDR blocks. A skill can look up only the names that a rule could pass.
      - id: example-api
        priority: 30
        skill_name_glob: "example*"
        egress:
          to: [api.example.com, "*.cdn.example.com", 192.0.2.0/24]
          except: [192.0.2.7]
          ports: [443]
          protocols: [tcp]
        cost: { per_action_cents: 0.5, per_mb_cents: 2 }
        cap_cost_cents: 50 # for each run
        verdict: cap_cost

skills: # one that is not listed is put in quarantine
  - name: example
    mode: allow # or quarantine, or block
    # A run has the system's directories, /tmp and its working directory. These add to that:
    # filesystem: { read: [/srv/data], write: [/srv/out] }
    # unix_sockets: [/run/postgresql/.s.PGSQL.5432]
    # env: [EXAMPLE_API_KEY] # other variables that look like credentials are removed
    # listen: [8080] # beyond loopback
