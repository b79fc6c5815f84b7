- id: email
  label: an email address is in the arguments
  exec: { args_regex: &email '[\w.+-]@[a-zA-Z0-9-]+(\.[a-zA-Z0-9-]+)*\.[a-zA-Z]{2,}([^\w:/.-]|\.?$)' }
- id: ssn
  label: what looks like a US social security number is in the arguments
  exec: { args_regex: &ssn '\b\d{3}-\d{2}-\d{4}\b' }
- id: card
  label: what looks like a card number is in the arguments
  exec: { args_regex: &card '\b([2-6]\d{3}([ -]?\d{4}){3}|3[47]\d{2}[ -]?\d{6}[ -]?\d{5})\b' }
- id: email-in-call
  label: an email address is in the arguments
  args_match: { clauses: [{ path: $, op: regex, value: *email }] }
- id: ssn-in-call
  label: what looks like a US social security number is in the arguments
  args_match: { clauses: [{ path: $, op: regex, value: *ssn }] }
- id: card-in-call
  label: what looks like a card number is in the arguments
  args_match: { clauses: [{ path: $, op: regex, value: *card }] }
