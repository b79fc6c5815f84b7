//! Where what a skill says and what it declares or does disagree.

use super::passage::{Passage, Voice};
use super::patterns::{self, Pattern};
use super::signs::NETWORK;
use crate::finding::FindingKind::PermissionMismatch;
use crate::finding::Findings;
use crate::finding::Severity::Warn;
use crate::package::Package;

static WRITES: Pattern = Pattern::new(
    r#"(?:^|[;&|]) *(?:rm|mv|cp|mkdir|touch|tee|sed +-i|truncate) +[^ =][^\n]*|^ *(?:echo|printf|cat)\b[^\n]*[^\n\d=-]>>? *["']?[\w$~./][^\n]*|\bopen *\([^\n]*, *(?:mode *= *)?["'][wax]b?\+?["']|\.write_(?:text|bytes) *\(|\b(?:write|append)file(?:sync)? *\(|\b(?:os\.(?:remove|unlink|makedirs)|shutil\.(?:rmtree|move|copy\w*)) *\("#,
);
/// A read-only script may write there.
static SCRATCH: Pattern = Pattern::new(r"/dev/(?:null|std|fd/)|\b\w*te?mp\w*\b|scratch");
static SAYS_OFFLINE: Pattern = Pattern::new(
    r"\b(?:(?:no|without(?: any)?) (?:network|internet) (?:access|calls?|requests?|connections?)|(?:does not|doesn't|never) (?:uses?|access(?:es)?|needs?|requires?|touch(?:es)?) (?:the |any )?(?:network|internet)|(?:fully|completely|entirely|works|runs) offline|offline[ -]only)\b",
);
static SAYS_READ_ONLY: Pattern = Pattern::new(
    r"\b(?:(?:this (?:skill|tool|plugin)|it) is (?:strictly |completely )?read-only|(?:does not|doesn't|never) (?:writes?|modif(?:y|ies)|changes?) (?:to )?(?:any |your )?(?:files|anything))\b",
);
/// In a body, a claim counts only if it is about the skill.
static OF_ITSELF: Pattern =
    Pattern::new(r"\bthis (?:skill|plugin)\b|\A[ *-]*(?:no|fully|works|runs) ");

pub fn scan(package: &Package, passages: &[Passage], findings: &mut Findings) {
    let manifest = &package.manifest;
    let mut code = passages.iter().filter(|it| it.voice.runs());
    for script in code.clone() {
        let Some(permissions) = manifest.scripts.as_ref().and_then(|it| it.get(&script.file))
        else {
            continue;
        };
        let network = NETWORK.find_all(&script.text).find(|_| !permissions.network);
        let write = WRITES
            .find_all(&script.text)
            .find(|it| !permissions.filesystem_write && !SCRATCH.is_in(script.around(it.start())));
        let messages = [
            "the script uses the network, and is declared with `network: false`",
            "the script changes files, and is declared `read-only`",
        ];
        for (found, message) in [network, write].into_iter().zip(messages) {
            if let Some(found) = found {
                findings.add(
                    (PermissionMismatch, Warn),
                    script.spot(found.start()),
                    &patterns::text(found),
                    message,
                );
            }
        }
    }

    let is_online = manifest.has_external_network() || code.any(|it| NETWORK.is_in(&it.text));
    let writes = manifest.write_scopes().next().is_some()
        || manifest.script_permissions().any(|it| it.1.filesystem_write);
    let claims = [
        (&SAYS_OFFLINE, is_online, "it says that it needs no network, and declares or uses one"),
        (&SAYS_READ_ONLY, writes, "it says that it changes no files, and declares that it writes"),
    ];
    let own = passages.iter().filter(|it| {
        matches!(it.voice, Voice::Description | Voice::Prompt | Voice::Instructions)
            && it.file == package.main_file
    });
    for (claim, _, message) in claims.into_iter().filter(|it| it.1) {
        let mut made = own
            .clone()
            .flat_map(|passage| claim.find_all(&passage.text).map(move |it| (passage, it)));
        let is_own = |passage: &Passage, offset| {
            passage.voice == Voice::Description || OF_ITSELF.is_in(passage.around(offset))
        };
        if let Some((passage, found)) = made.find(|(passage, it)| is_own(passage, it.start())) {
            findings.add(
                (PermissionMismatch, Warn),
                passage.spot(found.start()),
                &patterns::text(found),
                message,
            );
        }
    }
}
