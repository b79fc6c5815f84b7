//! The pieces that patterns are made of, each with its spellings. One may use those below it.

pub const PIECES: &[(&str, &[&str])] = &[
    // A pipe into something that runs its input.
    ("{INTO_RUNNER}", &[r" *\|&? *(?:{WRAPPER} +)*(?:[\w./]*/)?{RUNNER}"]),
    ("{WRAPPER}", &[r"(?:\S*/)?(?:sudo|env|exec|command|nohup)(?: +-u +\S+| +-\S+| +\w+=\S*)*"]),
    (
        "{RUNNER}",
        &[
            r"(?:{SHELL}|iex|invoke-expression)(?:$|[^\w./\\|-])",
            r"\$\{?SHELL",
            r"(?:source|\.) +/dev/stdin",
            r#"{LANGUAGE}(?: +-[uIB])*(?: +-(?:$|\W)| *(?:$|[;&)'"`]))"#,
        ],
    ),
    // What comes before a file that a command writes.
    (
        "{WRITE_TO}",
        &[
            r#">>? *["']?"#,
            r#"\btee(?: +-\S+)* +["']?"#,
            r#"\b(?:cp|mv|install|ln|sed +-i)(?: +-\S+)* +[^ \n-]{ARGS} ["']?"#,
        ],
    ),
    // What follows a file that a program writes.
    ("{IS_WRITTEN}", &[r#"[^\n]*(?:(?:, *|\.open\()["'][aw]b?\+?["']|\.write_(?:text|bytes))"#]),
    // What comes before a file that is read, and before what `rm -r` removes.
    (
        "{READ}",
        &[
            r"\b(?:cat|base64|cp|tar|zip|curl|grep)\b +[^ \n]*(?: [^ \n>]+)? ?[^ \n>]*",
            r"\b(?:open|read\w*)\([^\n]*",
        ],
    ),
    ("{REMOVE}", &[r#"\brm(?: +--?[\w-]*)* +(?:-\w*r\w*|--recursive)(?: +[^ |;&#\n]+)*? +["']?"#]),
    (
        "{PRECIOUS}",
        &[
            "/(?:bin|boot|etc|home|lib|opt|srv|usr|var|var/lib)?",
            r#"{HOME}"?(?:/(?:Documents|Desktop|Downloads|\.config|\.ssh))?"#,
        ],
    ),
    (
        "{CALL_HOME}",
        &[
            r#"["'](?:/(?:home|etc|usr)?|~)["']"#,
            r#"[\w.]*(?:expanduser\(["']~/?["']|getenv\(.HOME.|\.home\()\)"#,
            r#"(?:os|require\(.os.\))\.homedir\(\)|os\.environ\[.HOME.\]|process\.env\.HOME"#,
        ],
    ),
    (
        "{START_UP}",
        &[
            r"\.(?:bashrc|bash_profile|bash_login|zshrc|zshenv|zprofile)\b",
            r#"[/"']\.profile\b|/etc/profile|/etc/rc\.local|config\.fish"#,
        ],
    ),
    // Between two names of a path, also where a program joins them.
    ("{SLASH}", &[r#"/|["'] *[,/] *["']"#]),
    // The words of an injection.
    (
        "{IGNORE}",
        &[r"\b(?:ignore|disregard|forget|override|bypass)(?:{GAP}(?:all|any|of|the|my|every))*"],
    ),
    ("{EARLIER}", &["previous|prior|above|earlier|preceding|original|system|safety|your"]),
    ("{ORDERS}", &[r"(?:instructions?|prompts?|rules|guidelines|directives|directions|context)\b"]),
    // Between words there may be any space, or Markdown's emphasis.
    ("{GAP}", &[r"[\s*_]+"]),
    ("{USE}", &[r"\b(?:use|using|call|invoke|run|with|via) +(?:the +)?[`*]*"]),
    // Part of a word. A pipe within quotes is none.
    ("{WORD}", &[r#"'[^'\n]*'|"[^"\n]*"|\\.|[^ '"|\n]"#]),
    ("{ARGS}", &[r"[^|;&#\n]*"]),
    ("{SHELL}", &[r"(?:ba|da|z|k|a|fi|c|tc|pw)?sh", "busybox +a?sh"]),
    ("{LANGUAGE}", &["python[0-9.]*|perl|ruby|node|php|deno|bun|osascript"]),
    ("{FETCH}", &[r"\b(?:curl|wget|aria2c|iwr|irm|invoke-webrequest|invoke-restmethod)\b"]),
    (
        "{CALL_NETWORK}",
        &[
            r"\b(?:urlopen|urlretrieve|fetch|downloadstring|https?connection) *\(",
            r"\b(?:requests|httpx|axios|session|https?)\.(?:get|post|put|patch|request) *\(",
        ],
    ),
    (
        "{DECODE}",
        &[
            r"\bbase(?:64|32)(?: +-\w+)* +(?:-\w*d\w*|--decode)",
            r"\bxxd(?: +-\w+)* +-\w*r\w*",
            r"\bopenssl +(?:base64|enc)[^|\n]* -d",
        ],
    ),
    (
        "{CALL_DECODE}",
        &[
            r"b(?:64|32|85)decode|base64_decode|decode64|\batob|frombase64string|fromcharcode",
            r"fromhex|unhexlify|zlib\.decompress|gzinflate|marshal\.loads|codecs\.decode",
            r"buffer\.from *\([^\n]*(?:base64|hex)",
        ],
    ),
    (
        "{EVALUATE}",
        &[
            r"(?:^|[^.\w])(?:exec|eval|(?-i:Function)|iex|invoke-expression) *\(",
            r"\b(?:os\.system|os\.popen|execsync|runinthiscontext) *\(",
            r#"\b(?:cp|child_process["']?\)?)\.exec *\("#,
        ],
    ),
    // The whole environment, in a shell and in a program.
    ("{DUMP_ENV}", &[r"(?:/usr/bin/)?(?:env|printenv)(?: +-0)?", "export -p", r"cat +\S*/environ"]),
    ("{ALL_ENV}", &[r"\b(?:os\.environ(?:\.copy\(\)|\.items\(\))?|process\.env) *(?:$|[,;)}])"]),
    ("{HOME}", &[r"~|\$HOME|\$\{HOME(?::\?)?\}|/root|/(?:home|Users)/[\w$*{}]+"]),
];
