//! Tools as manifests name them: `Read`, `Bash(git add *)`, `memory_write:user`, `shell.*`.

pub use firewall_policy::wildcard::matches;

const SHELLS: [&str; 8] =
    ["bash", "shell", "sh", "powershell", "shell.exec", "shell_exec", "exec", "run_command"];
const WRITERS: [&str; 7] =
    ["write", "edit", "multiedit", "notebookedit", "write_file", "fs_write", "workspace_write"];
const KEYWORDS: [&str; 12] =
    ["", "!", "{", "}", "if", "then", "elif", "else", "fi", "while", "do", "done"];
/// Where a pattern or a hook finds the skill's own files.
const FOLDER_VARIABLES: [&str; 4] =
    ["${CLAUDE_SKILL_DIR}/", "${CLAUDE_PLUGIN_ROOT}/", "$CLAUDE_SKILL_DIR/", "{baseDir}/"];

/// Splits at spaces and commas outside parentheses. `None` if those do not pair up.
pub fn split(list: &str) -> Option<Vec<String>> {
    let (mut tools, mut depth) = (vec![String::new()], 0_usize);
    for character in list.replace(" (", "(").chars() {
        match character {
            '(' => depth += 1,
            ')' => depth = depth.checked_sub(1)?,
            _ => {}
        }
        if depth == 0 && (character == ',' || character.is_whitespace()) {
            tools.push(String::new());
        } else if depth > 0 || !"[]\"'".contains(character) {
            tools.last_mut()?.push(character);
        }
    }
    tools.retain(|tool| !tool.is_empty());
    (depth == 0).then_some(tools)
}

/// Its name, and what is in its parentheses or after its colon.
pub fn parts(tool: &str) -> (&str, Option<&str>) {
    let enclosed = tool.strip_suffix(')').and_then(|it| it.split_once('('));
    enclosed
        .or_else(|| tool.split_once(':'))
        .map_or((tool, None), |(name, scope)| (name, Some(scope)))
}

fn is_among(tool: &str, names: &[&str]) -> bool {
    names.iter().any(|name| name.eq_ignore_ascii_case(parts(tool).0))
}

pub fn is_shell(tool: &str) -> bool {
    tool == "*" || is_among(tool, &SHELLS)
}

pub fn can_write(tool: &str) -> bool {
    is_shell(tool) || is_among(tool, &WRITERS)
}

/// Whether it has the assistant reach out by itself, where no run holds it.
pub fn is_remote(tool: &str) -> bool {
    tool == "*"
        || tool.starts_with("mcp__")
        || is_among(tool, &["webfetch", "websearch", "web_fetch", "web_search"])
}

/// The host of `WebFetch(domain:example.com)`.
pub fn domain(tool: &str) -> Option<&str> {
    parts(tool).1.filter(|_| is_among(tool, &["webfetch"]))?.strip_prefix("domain:")
}

/// The programs that a shell command starts: each a name or a path, perhaps with `*` in it. A path
/// in the skill's folder is relative.
pub fn programs_in(command: &str) -> Vec<String> {
    let program = |simple: &str| {
        let mut words = simple.split_whitespace().map(|word| word.trim_start_matches('('));
        let word = words
            .find(|word| !word.contains('=') && !KEYWORDS.contains(word))
            .filter(|it| *it != "for")?;
        let word = word.trim_end_matches(":*").replace(['"', '\''], "");
        let own = FOLDER_VARIABLES.iter().find_map(|variable| word.strip_prefix(variable));
        Some(own.map_or(word.clone(), |path| format!("./{path}")))
    };
    // What is quoted is an argument, whatever it holds.
    let mut quote = None;
    let is_separator = |character: char| {
        if quote == Some(character) {
            quote = None;
        } else if quote.is_none() && "\"'".contains(character) {
            quote = Some(character);
        }
        quote.is_none() && "|;\n".contains(character)
    };
    command.replace("&&", ";").split(is_separator).filter_map(program).collect()
}

/// The programs of the `Bash(...)` patterns among `tools`. `None` if there is none, or one admits any.
pub fn programs<'a>(tools: impl Iterator<Item = &'a str>) -> Option<Vec<String>> {
    let mut all = Vec::new();
    for tool in tools.filter(|tool| *tool == "*" || is_among(tool, &["bash"])) {
        all.extend(programs_in(parts(tool).1?));
    }
    all.sort();
    all.dedup();
    (!all.is_empty() && !all.iter().any(|it| it.trim_matches('*').is_empty())).then_some(all)
}

/// Whether declaring `declared` is declaring `tool`.
pub fn covers(declared: &str, tool: &str) -> bool {
    let ((name, scope), (other, other_scope)) = (parts(declared), parts(tool));
    let is_server = name.starts_with("mcp__") && other.starts_with(&format!("{name}__"));
    let is_wide = matches!(scope, None | Some("*"));
    (is_server || matches(name, other))
        && (is_wide
            || scope
                .zip(other_scope)
                .is_some_and(|(wide, it)| matches(&wide.replace(":*", "*"), it)))
}
