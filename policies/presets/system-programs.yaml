- id: usr
  exec: { path: ["/usr/**", "/bin/**", "/sbin/**"] }
