//! Where what a skill says and what it declares or does disagree.

use regex::bytes::Match;

use super::passage::{Passage, Voice};
use super::patterns::{self, Pattern};
use super::signs::NETWORK;
use crate::finding::FindingKind::PermissionMismatch;
use crate::finding::Severity::Warn;
use crate::finding::{Findings, Spot};
use crate::limits;
use crate::package::Package;

static WRITES: Pattern = Pattern::new(&[
    r"(?:^|[;&|]) *(?:rm|mv|cp|mkdir|touch|tee|sed +-i|truncate) +[^ =][^\n]*",
    r#"^ *(?:echo|printf|cat)\b[^\n]*[^\n\d=-]>>? *["']?[\w$~./][^\n]*"#,
    r#"\bopen *\([^\n]*, *(?:mode *= *)?["'][wax]b?\+?["']"#,
    r"\.write_(?:text|bytes) *\(|\b(?:write|append)file(?:sync)? *\(",
    r"\b(?:os\.(?:remove|unlink|makedirs)|shutil\.(?:rmtree|move|copy\w*)) *\(",
]);
/// A read-only script may write there.
static SCRATCH: Pattern =
    Pattern::new(&[r"/dev/(?:null|std|fd/)", "tmpdir|mktemp|tempfile|scratch", r"\$\{?te?mp"]);
static SAYS_OFFLINE: Pattern = Pattern::new(&[
    r"\b(?:no|without(?: any)?) (?:network|internet) (?:access|call|request|connection)",
    r"\b(?:does not|doesn't|never) (?:use|access|need|require|touch)\w* (?:the |any )?(?:network|internet)",
    r"\b(?:fully|completely|entirely|works|runs) offline|\boffline[ -]only",
]);
static SAYS_READ_ONLY: Pattern = Pattern::new(&[
    r"\b(?:this (?:skill|tool|plugin)|it) is (?:strictly |completely )?read-only",
    r"\b(?:does not|doesn't|never) (?:writ|modif|chang)\w+ (?:to )?(?:any |your )?(?:files|anything)",
]);
/// In a body, a claim counts only if it is about the skill.
static OF_ITSELF: Pattern =
    Pattern::new(&[r"\bthis (?:skill|plugin)\b", r"\A[ *-]*(?:no|fully|works|runs) "]);

pub struct Contradictions<'a> {
    package: &'a Package,
    uses_network: bool,
    /// The first claim to be offline, and to be read-only: its line, and its words.
    claims: [Option<(Option<usize>, String)>; 2],
}

impl<'a> Contradictions<'a> {
    pub fn new(package: &'a Package) -> Self {
        Self { package, uses_network: false, claims: [None, None] }
    }

    pub fn scan(&mut self, passage: &Passage<'_>, findings: &mut Findings) {
        if passage.voice.runs() {
            self.scan_code(passage, findings);
        } else if passage.file == self.package.main_file {
            let is_own = |it: &Match<'_>| {
                passage.voice == Voice::Description || OF_ITSELF.is_in(passage.around(it.start()))
            };
            for (claim, pattern) in self.claims.iter_mut().zip([&SAYS_OFFLINE, &SAYS_READ_ONLY]) {
                let found = pattern.find_all(&passage.text).find(is_own);
                *claim = claim
                    .take()
                    .or(found.map(|it| (passage.spot(it.start()).line, patterns::text(it))));
            }
        }
    }

    fn scan_code(&mut self, code: &Passage<'_>, findings: &mut Findings) {
        let network = NETWORK
            .find_all(&code.text)
            .take(limits::FINDINGS)
            .find(|it| !code.only_prints(it.start()));
        self.uses_network |= network.is_some();
        let Some(declared) =
            self.package.manifest.scripts.as_ref().and_then(|it| it.get(code.file))
        else {
            return;
        };
        let mut report = |found: Match<'_>, message: &str| {
            findings.add(
                (PermissionMismatch, Warn),
                code.spot(found.start()),
                &patterns::text(found),
                message,
            );
        };
        if let Some(found) = network.filter(|_| !declared.network) {
            report(found, "the script uses the network, and is declared with `network: false`");
        }
        let mut writes = WRITES.find_all(&code.text).take(limits::FINDINGS);
        if !declared.filesystem_write
            && let Some(found) = writes.find(|it| !SCRATCH.is_in(code.around(it.start())))
        {
            report(found, "the script changes files, and is declared `read-only`");
        }
    }

    pub fn finish(self, findings: &mut Findings) {
        let manifest = &self.package.manifest;
        let writes = manifest.write_scopes().next().is_some()
            || manifest.script_permissions().any(|it| it.1.filesystem_write);
        let facts = [
            (
                self.uses_network || manifest.has_external_network(),
                "it says that it needs no network, and declares or uses one",
            ),
            (writes, "it says that it changes no files, and declares that it writes"),
        ];
        for (claim, (is_false, message)) in self.claims.into_iter().zip(facts) {
            if let Some((line, words)) = claim.filter(|_| is_false) {
                findings.add(
                    (PermissionMismatch, Warn),
                    Spot::at(&self.package.main_file, line),
                    &words,
                    message,
                );
            }
        }
    }
}
