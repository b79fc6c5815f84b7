//! What a skill can and cannot do, for someone who is not an engineer.

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::finding::Severity;
use crate::manifest::{Access, Manifest, ScriptPermissions, Tier};
use crate::scan::Report;
use crate::tools;
use crate::trust::{self, Writes};

const WORKPLACE: &str =
    "Change files where it is started, in temporary folders, and where the policy lets it";

/// A purpose with a word that starts with one of these explains the capability.
const ONLINE: &str = "api web http url online internet fetch download upload search sync send \
    email mail cloud remote weather forecast news feed service server git \
    browse translat deploy publish post slack calendar";
const COMMANDS: &str = "command shell script run build compil test git deploy install cli \
    terminal convert code develop lint format execut automat";
const CREDENTIALS: &str =
    "api key token auth login account credential secret password cloud deploy";
const FILES: &str = "writ creat edit generat sav export convert format file document report \
    build commit git install";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Summary {
    pub can: Vec<String>,
    pub cannot: Vec<String>,
    pub unusual: Vec<String>,
}

fn list(names: impl IntoIterator<Item = impl ToString>) -> String {
    names.into_iter().map(|it| it.to_string()).collect::<Vec<_>>().join(", ")
}

impl Summary {
    pub fn of(report: &Report, tier: Tier) -> Self {
        let mut summary = Self::default();
        if tier == Tier::Untrusted {
            summary.add_limits(report);
        } else {
            let cause = format!("it is {tier}, so it is not held to what it declares");
            summary.can.push(format!("Do all that this computer's policy allows: {cause}"));
        }
        summary.add_requests(report);
        summary.cannot.push(
            "Read your private files, passwords or keys, unless the policy or you hand them to it"
                .to_owned(),
        );
        summary.add_surprises(report);
        summary
    }

    /// These bind its programs. What the assistant does with its own tools is outside any run.
    fn add_limits(&mut self, report: &Report) {
        let manifest = &report.manifest;
        let scripts = |has: fn(&ScriptPermissions) -> bool| {
            list(manifest.script_permissions().filter(|it| has(it.1)).map(|it| it.0))
        };
        let domains = &manifest.scopes.network;
        if domains.iter().any(|it| it.is_any()) {
            self.can.push("Contact any site that the policy allows".to_owned());
        } else if !domains.is_empty() {
            self.can.push(format!("Contact {}, subdomains included", list(domains)));
            self.cannot.push("Contact any other site".to_owned());
        } else if manifest.has_open_scripts() {
            let scripts = scripts(|it| it.network);
            self.can.push(format!("Contact any site that the policy allows, from {scripts}"));
        } else {
            self.cannot.push("Use the internet or your local network".to_owned());
        }

        if let Some(programs) = tools::programs(manifest.allowed()) {
            self.can.push(format!("Run {}, and any helpers that belong to that", list(programs)));
            let own =
                report.contents.scripts.iter().map(|(path, by)| format!("{path} (with {by})"));
            self.can.extend(
                Some(list(own)).filter(|it| !it.is_empty()).map(|it| format!("Run its own {it}")),
            );
            self.cannot.push("Run any other program".to_owned());
        } else if report.contents.code > 0 || manifest.scopes.shell {
            self.can.push("Run the programs that the policy allows".to_owned());
        }

        let writers = scripts(|it| it.filesystem_write);
        match trust::writes(manifest) {
            Writes::Workplace => self.can.push(WORKPLACE.to_owned()),
            Writes::Only(paths) if !paths.is_empty() => {
                self.can.push(format!("Change files in {}", list(paths)))
            }
            _ if !writers.is_empty() => self.can.push(format!("{WORKPLACE}, from {writers}")),
            _ => self.cannot.push("Change your files: they get a scratch folder".to_owned()),
        }
        self.cannot.push("Change this skill or another".to_owned());
        if manifest.tools.iter().map(String::as_str).chain(manifest.allowed()).any(tools::is_remote)
        {
            self.can.push(
                "Have the assistant reach outside with its own tools, beyond these limits"
                    .to_owned(),
            );
        }
    }

    fn add_requests(&mut self, report: &Report) {
        let (manifest, scopes) = (&report.manifest, &report.manifest.scopes);
        let tools: BTreeSet<_> = manifest
            .tools
            .iter()
            .map(String::as_str)
            .chain(manifest.allowed())
            .filter(|it| !tools::is_shell(it))
            .collect();
        let read = scopes.filesystem.iter().filter(|it| it.mode == Access::Read).map(|it| &it.path);
        let requests = [
            ("Use the assistant's tools", list(tools)),
            ("Ask to read", list(read)),
            ("Ask for these kinds of data:", list(&scopes.data)),
            ("Ask for", list(&manifest.requires)),
        ];
        self.can.push(
            "Give the assistant instructions, and read the folder that it is started in".to_owned(),
        );
        self.can.extend(
            requests
                .iter()
                .filter(|it| !it.1.is_empty())
                .map(|(verb, what)| format!("{verb} {what}")),
        );
    }

    fn add_surprises(&mut self, report: &Report) {
        let mut kinds = BTreeSet::new();
        for finding in report
            .findings
            .iter()
            .filter(|it| it.severity > Severity::Info && kinds.insert(it.kind))
        {
            self.unusual.push(format!(
                "{}: \"{}\", in {}",
                finding.kind.meaning(),
                finding.target,
                finding.file
            ));
        }
        let (manifest, scopes) = (&report.manifest, &report.manifest.scopes);
        let purpose = purpose(manifest);
        let explains = |stems: &str| {
            purpose.iter().any(|word| stems.split(' ').any(|stem| word.starts_with(stem)))
        };
        let names_site = scopes.network.iter().any(|site| {
            site.to_string().rsplit('.').skip(1).any(|label| label.len() > 3 && explains(label))
        });
        let surprises = [
            (
                manifest.has_external_network() && !explains(ONLINE) && !names_site,
                "use the internet",
            ),
            (
                scopes.shell
                    && tools::programs(manifest.allowed()).is_none()
                    && !explains(COMMANDS),
                "run commands",
            ),
            (scopes.eval, "run code that it makes up as it goes"),
            (scopes.secrets && !explains(CREDENTIALS), "have passwords or keys"),
            (manifest.write_scopes().next().is_some() && !explains(FILES), "change files"),
        ];
        let surprises = surprises.iter().filter(|it| it.0);
        self.unusual.extend(
            surprises.map(|(_, what)| {
                format!("It asks to {what}, and its description does not say why")
            }),
        );
        if scopes.network.iter().any(|it| it.is_vast()) {
            self.unusual.push("It asks for much of the internet, not for single sites".to_owned());
        }
    }
}

fn purpose(manifest: &Manifest) -> Vec<String> {
    let text = format!("{} {}", manifest.name, manifest.description).to_lowercase();
    text.split(|it: char| !it.is_alphanumeric()).map(str::to_owned).collect()
}
