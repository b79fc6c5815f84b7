# Any program, and any address on the public internet; nothing on this host or its networks.
# The resolver in /etc/resolv.conf needs no rule, wherever it is.
version: 1

policies:
  - name: public-internet
    is_default: true
    default_verdict: deny
    rules:
      - id: no-private-ranges
        priority: 10
        label: private, link-local and loopback addresses are closed
        egress:
          to:
            - 0.0.0.0/8 # this network
            - 10.0.0.0/8
            - 100.64.0.0/10 # carrier-grade NAT, and some overlay networks
            - 127.0.0.0/8
            - 168.63.129.16 # Azure's host services, at a public address
            - 169.254.0.0/16 # link-local, with most clouds' metadata
            - 172.16.0.0/12
            - 192.0.0.0/24 # protocol assignments
            - 192.168.0.0/16
            - 198.18.0.0/15 # benchmarking, often used as private
            - 224.0.0.0/3 # multicast, reserved and broadcast
            - "::1"
            - "2001::/32" # Teredo and 6to4, which can wrap a private IPv4 address
            - "2002::/16"
            - "fc00::/7"
            - "fe80::/10"
        verdict: deny

      # All public IPv6 is in 2000::/3, so the rest falls to the default.
      - id: public-internet
        priority: 20
        egress: { to: [0.0.0.0/0, "2000::/3"] }
        verdict: allow

      - id: programs
        stage: exec
        verdict: allow

skills:
  - name: example
