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
/// A tool with one of these words in its name is taken to write nothing.
const READERS: [&str; 10] =
    ["read", "get", "list", "ls", "search", "find", "glob", "grep", "stat", "view"];
/// With these, a shell line runs or writes more than its first words say.
const SHELL_ESCAPES: [&str; 5] = ["$(", "`", "<(", ">", "${"];

/// Commands in one shell line.
const MAX_PARTS: usize = 64;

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

    /// Whether it covers the call, or a part of it.
    pub fn touches(&self, used: &Use) -> bool {
        used.scopes.iter().any(|scope| self.covers(used, scope.as_deref()))
    }

    fn covers(&self, used: &Use, part: Option<&str>) -> bool {
        let is_within = |scope: &String| {
            // `git:*` is `git` with any arguments, and not `gitk`.
            let words = scope.strip_suffix(":*").or(scope.strip_suffix(" *"));
            part.is_some_and(|part| match words {
                Some(words) => part == words || tools::matches(&format!("{words} *"), part),
                None => tools::matches(scope, part),
            })
        };
        tools::matches(&self.name, &used.name)
            && (used.is_offer || self.scope.as_ref().is_none_or(is_within))
    }
}

fn name_of(tool: &str) -> String {
    dotted(tools::parts(tool).0).into_owned()
}

/// A call, as claims see it.
pub struct Use {
    pub name: String,
    /// What a claim's scope is compared with. Each must be covered; `None` needs a claim without one.
    scopes: Vec<Option<String>>,
    is_offer: bool,
}

impl Use {
    pub fn of(call: &ToolCall) -> Self {
        let scopes = scopes_of(call).filter(|it| (1..=MAX_PARTS).contains(&it.len()));
        let scopes = scopes.map_or(vec![None], |all| all.into_iter().map(Some).collect());
        Self { name: name_of(&call.tool), scopes, is_offer: call.stage == Stage::Inbound }
    }
}

/// `None` if the call can do more than they say.
fn scopes_of(call: &ToolCall) -> Option<Vec<String>> {
    let (name, own) = tools::parts(&call.tool);
    let text = |key| call.arguments.get(key).and_then(Value::as_str);
    let mut scopes: Vec<_> =
        [own, text("scope")].into_iter().flatten().map(str::to_owned).collect();
    if let Some(line) = text("command").filter(|_| tools::is_shell(name)) {
        (!SHELL_ESCAPES.iter().any(|it| line.contains(it))).then_some(())?;
        let commands = line.split(['|', ';', '&', '\n']).map(str::trim).filter(|it| !it.is_empty());
        scopes.extend(commands.take(MAX_PARTS + 1).map(str::to_owned));
    }
    if let Some(url) = text("url") {
        scopes.push(format!("domain:{}", url.parse::<Endpoint>().ok()?.host()));
    }
    for file in [text("file_path"), text("path")].into_iter().flatten() {
        scopes.push(Some(file).filter(|it| !it.split('/').any(|it| it == ".."))?.to_owned());
    }
    Some(scopes)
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
        Some(listed.any(|it| spellings.iter().any(|name| tools::matches(&name_of(it), name))))
    }

    /// What the call uses that the skill has not declared, to follow "does not declare".
    pub fn undeclared_in(&self, call: &ToolCall) -> Option<String> {
        let listed = self.allowed_tools.as_ref().unwrap_or(&self.tools);
        let claims: Vec<_> = match listed.is_empty() {
            true => HARMLESS.map(Claim::new).into(),
            false => listed.iter().map(|it| Claim::new(it)).collect(),
        };
        let used = Use::of(call);
        let is_covered =
            |scope: &Option<String>| claims.iter().any(|it| it.covers(&used, scope.as_deref()));
        if !call.tool.is_empty() && !used.scopes.iter().all(is_covered) {
            let is_named = claims.iter().any(|it| tools::matches(&it.name, &used.name));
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
        // Nothing says what a tool does, so only its name can.
        let verb = used.name.rsplit('.').next().unwrap_or_default().to_ascii_lowercase();
        let only_reads = READERS.iter().any(|it| verb.split(['_', '-']).any(|word| word == *it));
        let is_closed = |path: &&str| !self.opens(path, !only_reads);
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
