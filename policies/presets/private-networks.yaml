- id: link-local
  label: link-local and cloud metadata addresses are closed
  egress: { to: [169.254.0.0/16, "fe80::/10", "fd00:ec2::254", 100.100.100.200, 168.63.129.16] }
- id: private
  label: private networks are closed
  egress: { to: [10.0.0.0/8, 100.64.0.0/10, 172.16.0.0/12, 192.168.0.0/16, "fc00::/7"] }
