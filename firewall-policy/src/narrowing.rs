//! What an untrusted skill declared, as a second policy. An action must pass both, so a manifest can
//! only take away.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use firewall_common::verdict::Stage;
use serde_json::{Value, json};

use crate::diagnostic::Diagnostic;
use crate::domain::Domain;
use crate::glob;
use crate::load::{self, Host, Source};
use crate::model::Policy;
use crate::names::SkillName;
use crate::pattern::Pattern;

/// The name of such a policy, in events.
pub const MANIFEST_POLICY: &str = "(manifest)";
/// A name alone would admit any file that the skill gives that name.
const PROGRAM_DIRECTORIES: [&str; 4] = ["/usr/bin", "/usr/sbin", "/usr/local/bin", "/bin"];
const HELPER_DIRECTORIES: [&str; 3] = ["/usr/lib", "/usr/libexec", "/usr/local/libexec"];
/// Programs, the directory of their helpers if that has another name, and what else they start.
const HELPERS: [(&[&str], &str, &[&str]); 3] = [
    (&["git"], "git-core", &["git-upload-pack", "git-receive-pack", "git-upload-archive"]),
    (&["cc", "c++", "gcc", "g++"], "gcc", &["as", "ld"]),
    (&["tar"], "tar", &["gzip", "bzip2", "xz", "zstd"]),
];
/// git has these start the far end of a transfer, and gets them for no other arguments.
const GIT_TRANSPORTS: [(&str, &str); 2] = [
    ("sh", "^-c( git-(upload|receive)-(pack|archive) '[^']*'){1,2}$"),
    ("ssh", "^-G | git-(upload|receive)-(pack|archive) '[^']*'$"),
];
/// With any version after them. A `#!` line that names another program admits nothing.
const INTERPRETERS: [&str; 13] = [
    "sh", "bash", "dash", "zsh", "python", "uv", "node", "deno", "bun", "tsx", "ruby", "perl",
    "php",
];
/// What can come between an interpreter and the file that it runs.
const OPTIONS: &str = "((-[uBx]|run|--script) )*";

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Narrowing {
    pub domains: Vec<Domain>,
    /// Set if a launch that has the network may use any destination.
    pub has_open_scripts: bool,
    /// Names, perhaps with `*`, and absolute paths. `None` for any program.
    pub programs: Option<Vec<String>>,
    /// Its own scripts, which it may run too: each path with the name of its interpreter.
    pub scripts: Vec<(String, String)>,
}

pub type Narrowings = BTreeMap<SkillName, Narrowing>;

/// By their globs.
pub(crate) type PathPatterns = BTreeMap<Vec<String>, Pattern>;

#[derive(Debug)]
pub(crate) struct Narrowed {
    pub declared: Narrowing,
    /// For a launch without the network, and for one with it.
    pub policies: [Policy; 2],
}

/// The name of the program that runs a file with a `#!` line, looking past `env`.
pub fn interpreter_of(start: &[u8]) -> Option<String> {
    let line = start.strip_prefix(b"#!")?.split(|&byte| byte == b'\n').next()?;
    let words = str::from_utf8(line.get(..256).unwrap_or(line)).ok()?.split_whitespace();
    let mut names = words
        .filter(|it| !it.starts_with('-') && !it.contains('='))
        .filter_map(|it| it.rsplit('/').next());
    names.find(|name| *name != "env").filter(|name| !name.is_empty()).map(str::to_owned)
}

pub fn is_interpreter(name: &str) -> bool {
    INTERPRETERS.contains(&name.trim_end_matches(|it: char| it.is_ascii_digit() || it == '.'))
}

impl Narrowed {
    /// Paths that `known` has a pattern for share that one, which is most of a manifest's memory.
    pub fn new(
        declared: &Narrowing,
        host: &dyn Host,
        known: &mut PathPatterns,
    ) -> Result<Arc<Self>, Diagnostic> {
        // Those for programs come first, so that both policies have the same automata.
        let mut rules = exec_rules(declared, host);
        rules.extend(egress_rules(declared));
        rules.push(refusal(
            "undeclared-destination",
            "egress",
            "does not declare this destination",
        ));
        rules.push(refusal("no-network", "egress", "declares no network for this command"));
        for (place, rule) in rules.iter_mut().enumerate() {
            rule["priority"] = place.into();
        }
        let policy = json!({ "name": MANIFEST_POLICY, "default_verdict": "deny", "rules": rules });
        let bytes = json!({ "version": 1, "policies": [policy] }).to_string().into();
        let (mut config, _) = load::read(
            &[Source { name: MANIFEST_POLICY.to_owned(), bytes }],
            &Default::default(),
            host,
        )?;
        let mut online = Policy { narrows: true, ..config.policies.remove(0) };
        for path in online.rules.iter_mut().filter_map(|rule| rule.path.as_mut()) {
            *path = known.entry(path.sources.clone()).or_insert_with(|| path.clone()).clone();
        }
        let (no_network, mut offline) = (online.rules.pop(), online.clone());
        offline.rules.retain(|rule| rule.applies_to(Stage::Exec));
        offline.rules.extend(no_network);
        Ok(Self { declared: declared.clone(), policies: [offline, online] }.into())
    }

    /// For a skill whose manifest cannot be enforced.
    pub fn closed() -> Result<Arc<Self>, Diagnostic> {
        let nothing = Narrowing { programs: Some(Vec::new()), ..Narrowing::default() };
        Self::new(&nothing, &(), &mut PathPatterns::new())
    }
}

fn refusal(id: &str, stage: &str, cause: &str) -> Value {
    let label = format!("the skill is untrusted, and {cause}");
    json!({ "id": id, "label": label, "stage": stage, "verdict": "deny" })
}

fn egress_rules(declared: &Narrowing) -> Vec<Value> {
    if declared.has_open_scripts {
        return vec![json!({ "stage": "egress", "verdict": "allow" })];
    }
    let mut by_port: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for domain in &declared.domains {
        by_port.entry(domain.port).or_default().push(domain.targets());
    }
    let rule = |(port, targets): (Option<u16>, Vec<Option<Vec<String>>>)| {
        let to =
            targets.into_iter().collect::<Option<Vec<_>>>().map(|it| ("to", json!(it.concat())));
        let egress: Value = to.into_iter().chain(port.map(|it| ("ports", it.into()))).collect();
        json!({ "egress": egress, "verdict": "allow" })
    };
    by_port.into_iter().map(rule).collect()
}

fn exec_rules(declared: &Narrowing, host: &dyn Host) -> Vec<Value> {
    let Some(programs) = &declared.programs else {
        return vec![json!({ "stage": "exec", "verdict": "allow" })];
    };
    let (mut paths, mut allowed) = (BTreeSet::new(), Vec::new());
    let mut scripts = declared.scripts.clone();
    for program in programs {
        paths.extend(globs(program, host));
        let real = host.resolve(program).into_iter();
        scripts.extend(real.filter_map(|path| Some((program.clone(), host.interpreter(&path)?))));
        let known = HELPERS.iter().find(|it| it.0.contains(&program.as_str()));
        paths.extend(known.iter().flat_map(|it| it.2).flat_map(|helper| globs(helper, host)));
        if !program.contains(['/', '*']) && !program.starts_with('.') {
            let own = glob::escape(known.map_or(program, |it| it.1));
            paths.extend(HELPER_DIRECTORIES.map(|directory| format!("{directory}/{own}/**")));
        }
    }
    // A rule for each, as many skills have the same programs, and none the same scripts.
    let own = declared.scripts.iter().map(|it| glob::escape(&it.0)).collect();
    allowed.extend([paths, own].iter().filter(|it| !it.is_empty()).map(|it| json!({ "path": it })));
    for (transport, regex) in
        GIT_TRANSPORTS.iter().filter(|_| programs.iter().any(|it| it == "git"))
    {
        allowed.push(json!({ "path": globs(transport, host), "args_regex": regex }));
    }
    allowed.extend(interpreter_rules(&scripts, host));
    let allowed = allowed.into_iter().map(|exec| json!({ "exec": exec, "verdict": "allow" }));
    allowed
        .chain([refusal(
            "undeclared-program",
            "exec",
            "does not name this program in `allowed-tools`",
        )])
        .collect()
}

/// `env` starts a script's interpreter as a program of its own, and so can the skill.
fn interpreter_rules(scripts: &[(String, String)], host: &dyn Host) -> Vec<Value> {
    let mut by_interpreter: BTreeMap<_, BTreeSet<_>> = BTreeMap::new();
    for (path, interpreter) in scripts.iter().filter(|it| is_interpreter(&it.1)) {
        let name = regex::escape(path.rsplit('/').next().unwrap_or(path));
        let spellings = by_interpreter.entry(interpreter.as_str()).or_default();
        spellings.extend(path.contains(' ').then(|| regex::escape(path)).into_iter().chain([name]));
    }
    let mut rules = Vec::new();
    for (interpreter, spellings) in by_interpreter {
        // `uv run` goes on to start Python.
        let mut path = globs(interpreter, host);
        if interpreter == "uv" {
            path.extend(globs("python3", host));
        }
        for some in Vec::from_iter(spellings).chunks(4) {
            let regex = format!("^{OPTIONS}([^ -][^ ]*/|/)?({})( |$)", some.join("|"));
            rules.push(json!({ "path": path, "args_regex": regex }));
        }
    }
    rules
}

/// Where the program with this name or path is, or would be installed.
fn globs(program: &str, host: &dyn Host) -> Vec<String> {
    let pattern = program.split('*').map(glob::escape).collect::<Vec<_>>().join("*");
    if program.starts_with('/') {
        return vec![pattern.trim_end_matches('/').to_owned()];
    }
    let found = host.resolve(program).into_iter().map(|path| glob::escape(&path));
    found.chain(PROGRAM_DIRECTORIES.map(|directory| format!("{directory}/{pattern}"))).collect()
}
