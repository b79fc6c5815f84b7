//! What an untrusted skill declared, as a second policy. An action must pass both, so a manifest can
//! only take away.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

use crate::diagnostic::Diagnostic;
use crate::domain::Domain;
use crate::glob;
use crate::load::{self, Host, Source};
use crate::model::Policy;
use crate::names::SkillName;

/// The name of such a policy, in events.
const NAME: &str = "(manifest)";
/// A name alone would admit any file that the skill gives that name.
const PROGRAM_DIRECTORIES: [&str; 4] = ["/usr/bin", "/usr/sbin", "/usr/local/bin", "/bin"];
const HELPER_DIRECTORIES: [&str; 3] = ["/usr/lib", "/usr/libexec", "/usr/local/libexec"];
/// Programs, the directory of their helpers if that has another name, and what else they start.
const HELPERS: [(&[&str], &str, &[&str]); 3] = [
    (&["git"], "git-core", &["git-upload-pack", "git-receive-pack", "git-upload-archive", "ssh"]),
    (&["cc", "c++", "gcc", "g++"], "gcc", &["as", "ld"]),
    (&["tar"], "tar", &["gzip", "bzip2", "xz", "zstd"]),
];
/// git has a shell start the far end of a local transfer.
const GIT_SHELL: &str = r"^-c git-(upload|receive)-(pack|archive) '[^']*'( git-(upload|receive)-(pack|archive) '[^']*')?$";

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

impl Narrowed {
    pub fn new(
        skill: &SkillName,
        declared: &Narrowing,
        host: &dyn Host,
    ) -> Result<Self, Diagnostic> {
        let exec = exec_rules(declared, host);
        let policy = |egress: Vec<Value>, id: &str, label: &str| {
            let rest = json!({ "id": id, "priority": 101, "label": label, "stage": "egress", "verdict": "deny" });
            let rules = [egress, exec.clone(), vec![rest]].concat();
            let text = json!({ "version": 1, "policies": [{ "name": NAME, "default_verdict": "deny", "rules": rules }] });
            let source = Source {
                name: format!("the manifest of \"{skill}\""),
                bytes: text.to_string().into(),
            };
            let (mut config, _) = load::read(&[source], host)?;
            Ok::<_, Diagnostic>(Policy { narrows: true, ..config.policies.remove(0) })
        };
        let policies = [
            policy(
                Vec::new(),
                "no-network",
                "the skill is untrusted, and declares no network for this command",
            )?,
            policy(
                egress_rules(declared),
                "undeclared-destination",
                "the skill is untrusted, and does not declare this destination",
            )?,
        ];
        Ok(Self { declared: declared.clone(), policies })
    }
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
    let mut paths: BTreeSet<_> = declared.scripts.iter().map(|it| glob::escape(&it.0)).collect();
    let (mut scripts, mut allowed) = (declared.scripts.clone(), Vec::new());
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
        if program == "git" {
            allowed.push(json!({ "path": globs("sh", host), "args_regex": GIT_SHELL }));
        }
    }
    allowed.extend((!paths.is_empty()).then(|| json!({ "path": paths })));
    // `env` starts a script's interpreter as a program of its own, and so can the skill.
    let mut by_interpreter: BTreeMap<_, BTreeSet<_>> = BTreeMap::new();
    for (path, interpreter) in &scripts {
        let names = by_interpreter.entry(interpreter.as_str()).or_default();
        names.extend(path.rsplit('/').next().map(regex::escape));
    }
    for (interpreter, names) in by_interpreter {
        for names in Vec::from_iter(names).chunks(8) {
            let regex = format!("^(-[uIBx] )*([^ -][^ ]*/|/)?({})( |$)", names.join("|"));
            allowed.push(
                json!({ "path": globs(&interpreter.replace('*', ""), host), "args_regex": regex }),
            );
        }
    }
    let label = "the skill is untrusted, and its `allowed-tools` do not name this program";
    let rest = json!({ "id": "undeclared-program", "priority": 101, "label": label, "stage": "exec", "verdict": "deny" });
    allowed
        .into_iter()
        .map(|exec| json!({ "exec": exec, "verdict": "allow" }))
        .chain([rest])
        .collect()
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
