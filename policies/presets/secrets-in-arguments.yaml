- id: keys
  label: a key or a token is in the arguments
  exec:
    args_regex: &keys '\b(sk-ant-[\w-]{8}|sk-(proj-)?[a-zA-Z0-9]{16}|A[KS]IA[A-Z0-9]{16}|gh[oprsu]_[a-zA-Z0-9]{20}|github_pat_\w{20}|xox[a-z]-[0-9]{6}|AIza\w{16}|swt_[0-9a-f]{8})|-----BEGIN [A-Z ]*PRIVATE KEY'
- id: credentials
  label: a bearer token or a password is in the arguments
  exec: { args_regex: &credentials '(?i:authorization: *(bearer|basic)) +[\w.~+/=-]{8}|://[^\s/:@]*:[^\s/@]+@' }
- id: keys-in-call
  label: a key or a token is in the arguments
  args_match: { clauses: [{ path: $, op: regex, value: *keys }] }
- id: credentials-in-call
  label: a bearer token or a password is in the arguments
  args_match: { clauses: [{ path: $, op: regex, value: *credentials }] }
