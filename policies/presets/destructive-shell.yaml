# A deny list: it catches accidents and careless instructions, and not an attacker.
- id: recursive-delete
  label: a recursive delete
  exec: { path: [rm], args_regex: '(^| )(-[a-zA-Z]*[rR]|--r)' }
- id: find-delete
  label: a delete of all that a search finds
  exec: { path: [find], args_regex: '(^| )-delete( |$)' }
# Globs, so that a link to busybox does not stand for all of busybox.
- id: disk-tools
  label: a program that erases disks or files for good
  exec: { path: ["mkfs*", "mke2fs*", "mkswap*", "wipefs*", "blkdiscard*", "shred*", "?fdisk", "fdisk*", "parted*"] }
- id: write-to-disk
  label: a write to a block device
  exec: { path: [dd], args_regex: '(^| )of=/dev/([shv]d|xvd|nvme|mmcblk|md|dm-|mapper|disk|loop)' }
- id: recursive-ownership
  label: a change of all modes or owners below a top directory
  exec: { path: [chmod, chown, chgrp], args_regex: '(^| )(-[a-zA-Z]*R|--rec).* /[^/ ]*/?( |$)' }
- id: lost-commits
  label: a git command that discards work
  exec:
    path: [git]
    args_regex: '(^| )(reset( .*)? --hard|(clean|push)( .*)? (-[a-z]*f[a-z]*( |$)|--force|--mirror))'
- id: shell-line
  label: a shell line with a recursive delete or a fork bomb
  exec: { path: [sh, bash, dash, zsh], args_regex: '\brm +(-[a-zA-Z]*[rR]|--r)|:\(\) *\{' }
- id: shell-tool
  label: a destructive command for a shell tool
  tool_name_glob: [Bash, bash, shell, "shell.*", "*.shell", "*.shell.*", "*.exec", "*run_command", "*shell_exec"]
  args_match:
    clauses:
      - path: $
        op: regex
        value: '\brm( +[^\s;&|]+)* +(-[a-zA-Z]*[rR]|--r)|\bfind .* -delete\b|\b(mkfs|mke2fs|wipefs|blkdiscard|shred)\b|\bof=/dev/([shv]d|xvd|nvme|mmcblk)|\bgit .*(reset( .*)? --hard|(clean|push)( .*)? (-[a-z]*f[a-z]*\b|--force|--mirror))|:\(\) *\{'
