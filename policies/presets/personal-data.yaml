- id: email
  label: an email address is in the arguments
  exec: { args_regex: '[\w.+-]@[a-zA-Z0-9-]+(\.[a-zA-Z0-9-]+)*\.[a-zA-Z]{2,}([^\w:/.-]|\.?$)' }
- id: ssn
  label: what looks like a US social security number is in the arguments
  exec: { args_regex: '\b\d{3}-\d{2}-\d{4}\b' }
- id: card
  label: what looks like a card number is in the arguments
  exec: { args_regex: '\b([2-6]\d{3}([ -]?\d{4}){3}|3[47]\d{2}[ -]?\d{6}[ -]?\d{5})\b' }
