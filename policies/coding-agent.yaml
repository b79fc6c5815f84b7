# For an agent that edits, builds and tests code. It runs what it compiles, so programs are under a
# deny list, which catches accidents and not an attacker. The network rules hold against both.
# To hold it to your registries and remotes, put their names in `registries-and-remotes`.
version: 1

policies:
  - name: coding-agent
    is_default: true
    default_verdict: deny
    rules:
      - id: no-host-administration
        priority: 10
        label: the host is not the agent's to administer
        exec:
          path: [sudo, su, doas, pkexec, systemctl, systemd-run, crontab, at, docker, podman]
        verdict: deny

      - id: no-wholesale-delete
        priority: 10
        label: deleting the root, a top directory or a home directory is not allowed
        exec: { path: [rm], args_regex: '(^| )(/[^/ ]*|/home/[^/ ]+)/*( |$)' }
        verdict: deny

      - id: force-push
        priority: 20
        label: a forced push or a remote delete needs a person
        exec:
          path: [git]
          args_regex: '(^| )push( .*)? (-[a-z]*[fd][a-z]*( |$)|--force|--delete|--mirror|[+:][^ ])'
        verdict: pending_approval

      - id: publish
        priority: 20
        label: publishing a package needs a person
        exec:
          path: [cargo, rustup, npm, npm-cli.js, pnpm, pnpm.cjs, yarn, yarn.js, poetry, uv, twine]
          args_regex: '^([-+][^ ]* )*(publish|upload)( |$)'
        verdict: pending_approval

      - id: programs
        priority: 30
        stage: exec
        verdict: allow

      - id: no-metadata
        priority: 40
        label: link-local and cloud metadata addresses are closed
        egress: { to: [169.254.0.0/16, "fe80::/10", "fd00:ec2::254", 100.100.100.200, 168.63.129.16] }
        verdict: deny

      - id: loopback
        priority: 50
        label: development servers and databases on this host
        egress: { to: [127.0.0.0/8, "::1"] }
        verdict: allow

      - id: no-private-networks
        priority: 60
        label: private networks are closed
        egress: { to: [10.0.0.0/8, 100.64.0.0/10, 172.16.0.0/12, 192.168.0.0/16, "fc00::/7"] }
        verdict: deny

      # The cost is a budget: 5 GB for each run.
      - id: registries-and-remotes
        priority: 70
        label: HTTPS and SSH to the internet
        egress: { to: [0.0.0.0/0, "2000::/3"], ports: [22, 443], protocols: [tcp] }
        cost: { per_mb_cents: 0.01 }
        cap_cost_cents: 50
        verdict: cap_cost

skills:
  - name: coding-agent
    # It has its working directory. List its toolchains, its caches and its key, such as:
    # filesystem: { read: [~/.rustup, ~/.gitconfig], write: [~/.cargo/registry] }
    # env: [MODEL_API_KEY]
