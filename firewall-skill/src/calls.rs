//! What a manifest says of tool calls: which it claims, and which an untrusted skill may make.

use firewall_policy::{Domain, Endpoint, Stage, ToolCall, dotted, quoted};
use serde_json::{Value, json};

use crate::finding::{Finding, FindingKind, Severity};
use crate::manifest::{Access, FileScope, Manifest};
use crate::signature::Publishers;
use crate::{formats, tools};

/// What an untrusted skill may call if it names no tool.
const HARMLESS: [&str; 4] = ["memory_read", "memory_query", "memory_write:user", "llm_chat"];
/// The last word of a key whose value says where a tool goes, and which file it uses.
const HOST_KEYS: [&str; 8] =
    ["url", "urls", "uri", "endpoint", "host", "hostname", "domain", "domains"];
const PATH_KEYS: [&str; 5] = ["path", "paths", "file", "directory", "dir"];
/// With these, a shell line runs or writes more than its first words say.
const SHELL_ESCAPES: [&str; 5] = ["$(", "`", "<(", ">", "${"];

/// An entry of `allowed_tools`.
#[derive(Clone, Debug)]
pub struct Claim {
    /// A glob.
    pub name: String,
    scope: Option<String>,
}

impl Claim {
    fn new(entry: &str) -> Self {
        let (name, scope) = tools::parts(entry);
        let name = match name.strip_prefix("mcp__") {
            Some(server) if !server.contains("__") => format!("{server}.*"),
            _ => dotted(name).into_owned(),
        };
        Self { name, scope: scope.filter(|it| *it != "*").map(str::to_owned) }
    }

    /// The name by which the claims on a tool are found.
    pub fn name_of(tool: &str) -> String {
        dotted(tools::parts(tool).0).into_owned()
    }

    /// Whether it covers the call, or a part of its shell line.
    pub fn touches(&self, call: &ToolCall) -> bool {
        scopes_of(call).iter().any(|scope| self.covers(call, scope.as_deref()))
    }

    fn covers(&self, call: &ToolCall, used: Option<&str>) -> bool {
        let is_within = |scope: &String| {
            // `git:*` is `git` with any arguments, and not `gitk`.
            let words = scope.strip_suffix(":*").or(scope.strip_suffix(" *"));
            used.is_some_and(|used| match words {
                Some(words) => used == words || tools::matches(&format!("{words} *"), used),
                None => tools::matches(scope, used),
            })
        };
        tools::matches(&self.name, &Self::name_of(&call.tool))
            && (call.stage == Stage::Inbound || self.scope.as_ref().is_none_or(is_within))
    }
}

/// What a claim's scope is compared with. Each must be covered; `None` needs a claim without one.
fn scopes_of(call: &ToolCall) -> Vec<Option<String>> {
    let (name, own) = tools::parts(&call.tool);
    let text = |key| call.arguments.get(key).and_then(Value::as_str);
    if let Some(line) = text("command").filter(|_| own.is_none() && tools::is_shell(name)) {
        let commands = line.split(['|', ';', '&', '\n']).map(str::trim).filter(|it| !it.is_empty());
        let scopes: Vec<_> = commands.map(|it| Some(it.to_owned())).collect();
        let is_plain = !scopes.is_empty() && !SHELL_ESCAPES.iter().any(|it| line.contains(it));
        return if is_plain { scopes } else { vec![None] };
    }
    let host = text("url")
        .and_then(|it| it.parse::<Endpoint>().ok())
        .map(|it| format!("domain:{}", it.host()));
    let file = text("file_path").or(text("path")).filter(|it| !it.split('/').any(|it| it == ".."));
    let given = [own, text("scope")].into_iter().flatten().map(|it| Some(it.to_owned()));
    Some(given.collect::<Vec<_>>())
        .filter(|it| !it.is_empty())
        .unwrap_or_else(|| vec![host.or(file.map(str::to_owned))])
}

/// The strings under any of `words`, such as `url`, `base_url` and `baseUrl`, at any depth.
fn texts_under<'a>(value: &'a Value, words: &[&str], is_under: bool, found: &mut Vec<&'a str>) {
    match value {
        Value::String(text) if is_under && !text.is_empty() => found.push(text),
        Value::Array(items) => items.iter().for_each(|it| texts_under(it, words, is_under, found)),
        Value::Object(keys) => {
            for (key, inner) in keys {
                let is_word = |text: &str| words.iter().any(|it| it.eq_ignore_ascii_case(text));
                let last = key.rsplit(['_', '-']).next().unwrap_or(key);
                let camel = last.rfind(char::is_uppercase).map_or(last, |at| &last[at..]);
                texts_under(inner, words, is_word(last) || is_word(camel), found);
            }
        }
        _ => {}
    }
}

impl Manifest {
    pub fn claims(&self) -> Vec<Claim> {
        self.allowed().map(Claim::new).collect()
    }

    /// For a server: whether it lists a tool, by its own name or with the server's before it. `None`
    /// if it lists none.
    pub fn declares(&self, server: &str, tool: &str) -> Option<bool> {
        let mut listed = self.tools.iter().map(String::as_str).chain(self.allowed()).peekable();
        listed.peek()?;
        let spellings = [tool, &format!("{server}.{tool}")];
        Some(
            listed.any(|it| spellings.iter().any(|name| tools::matches(&Claim::name_of(it), name))),
        )
    }

    /// What the call uses that the skill has not declared, to follow "does not declare".
    pub fn undeclared_in(&self, call: &ToolCall) -> Option<String> {
        let listed = self.allowed_tools.as_ref().unwrap_or(&self.tools);
        let claims: Vec<_> = match listed.is_empty() {
            true => HARMLESS.map(Claim::new).into(),
            false => listed.iter().map(|it| Claim::new(it)).collect(),
        };
        let is_covered =
            |scope: &Option<String>| claims.iter().any(|it| it.covers(call, scope.as_deref()));
        if !call.tool.is_empty() && !scopes_of(call).iter().all(is_covered) {
            let is_named =
                claims.iter().any(|it| tools::matches(&it.name, &Claim::name_of(&call.tool)));
            let what = if is_named { "this use of the tool" } else { "the tool" };
            return Some(format!("{what} {}", quoted(&call.tool)));
        }
        let (mut hosts, mut paths) = (Vec::new(), Vec::new());
        texts_under(&call.arguments, &HOST_KEYS, false, &mut hosts);
        texts_under(&call.arguments, &PATH_KEYS, false, &mut paths);
        let undeclared_host = |text: &&str| match text.parse() {
            Ok(to) => self.undeclared_destination(&to),
            Err(_) => Some("a destination that cannot be read".to_owned()),
        };
        let is_closed = |path: &&str| !self.opens(path, tools::can_write(&call.tool));
        (call.destination.as_ref().and_then(|it| self.undeclared_destination(it)))
            .or_else(|| hosts.iter().find_map(undeclared_host))
            .or_else(|| paths.iter().any(is_closed).then(|| "that file".to_owned()))
    }

    pub fn undeclared_destination(&self, to: &Endpoint) -> Option<String> {
        let used = to.to_string().parse::<Domain>();
        let is_declared =
            used.is_ok_and(|used| self.scopes.network.iter().any(|it| it.covers(&used)));
        (!is_declared).then(|| format!("the destination {to}"))
    }

    /// With no scope for files, the tools that it lists are all that it has said.
    fn opens(&self, path: &str, is_written: bool) -> bool {
        let used = FileScope { path: path.to_owned(), mode: Access::Read }.absolute();
        let covers = |scope: &FileScope| {
            let is_below = scope
                .absolute()
                .zip(used.as_ref())
                .is_some_and(|(own, used)| std::path::Path::new(used).starts_with(own));
            is_below && (!is_written || scope.mode == Access::Write)
        };
        self.scopes.filesystem.is_empty() || self.scopes.filesystem.iter().any(covers)
    }
}

/// What speaks against showing a model this definition of a tool.
pub fn findings_in_tool(definition: &Value) -> Vec<Finding> {
    let manifest = json!({ "name": "server", "tools": [definition] }).to_string();
    let package = formats::of_manifest("server", "tools/list", manifest.as_bytes());
    let mut findings = crate::scan(&package, None, &Publishers::new()).findings;
    findings.retain(|it| {
        it.severity > Severity::Info
            && (it.kind.is_attack() || it.kind == FindingKind::PromptInjection)
    });
    findings
}
