//! What a skill declares. Every format maps onto this.

use std::collections::BTreeMap;

use firewall_policy::{Domain, SkillName};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::words::words;

words! {
    Kind {
        Skill "skill",
        McpServer "mcp_server",
        Plugin "plugin",
    }
}

words! {
    /// Where a skill came from.
    Source {
        Builtin "builtin",
        Registry "registry",
        Private "private",
        ByoMcp "byo_mcp",
        AutoDetected "auto_detected",
    }
}

words! {
    /// From the least trusted to the most.
    Tier {
        Untrusted "untrusted",
        Approved "approved",
        Builtin "builtin",
    }
}

words! {
    Access {
        Read "read",
        Write "write",
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Manifest {
    /// As the skill gives it; see [`Self::skill_name`].
    pub name: String,
    pub kind: Kind,
    pub source: Option<Source>,
    pub description: String,
    pub version: Option<String>,
    /// It can only lower the skill's tier.
    pub trust: Option<Tier>,
    /// Those that it uses or offers.
    pub tools: Vec<String>,
    /// `None` if it declares no list.
    pub allowed_tools: Option<Vec<String>>,
    pub scopes: Scopes,
    /// The programs and variables that it says it needs. They grant nothing.
    pub requires: Vec<String>,
    /// By path within the folder. `None` if it has no `skill.json`.
    pub scripts: Option<BTreeMap<String, ScriptPermissions>>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Scopes {
    pub network: Vec<Domain>,
    pub filesystem: Vec<FileScope>,
    pub data: Vec<String>,
    pub shell: bool,
    pub eval: bool,
    pub secrets: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct FileScope {
    /// As written.
    pub path: String,
    pub mode: Access,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ScriptPermissions {
    pub network: bool,
    pub filesystem_write: bool,
}

impl Manifest {
    pub(crate) fn named(name: &str, kind: Kind) -> Self {
        Self {
            name: name.to_owned(),
            kind,
            source: None,
            description: String::new(),
            version: None,
            trust: None,
            tools: Vec::new(),
            allowed_tools: None,
            scopes: Scopes::default(),
            requires: Vec::new(),
            scripts: None,
        }
    }

    /// The name to register it under. A title such as "PDF Tools" becomes `pdf-tools`.
    pub fn skill_name(&self) -> Result<SkillName, String> {
        let joined = || self.name.split(' ').collect::<Vec<_>>().join("-").to_ascii_lowercase();
        self.name.parse().or_else(|fault| joined().parse().map_err(|_| fault))
    }

    pub(crate) fn allowed(&self) -> impl Iterator<Item = &str> {
        self.allowed_tools.iter().flatten().map(String::as_str)
    }

    pub(crate) fn script_permissions(&self) -> impl Iterator<Item = (&String, &ScriptPermissions)> {
        self.scripts.iter().flatten()
    }

    /// Whether a script asks for the network, and no domain says how much of it.
    pub(crate) fn has_open_scripts(&self) -> bool {
        self.scopes.network.is_empty() && self.script_permissions().any(|(_, it)| it.network)
    }

    pub(crate) fn has_external_network(&self) -> bool {
        self.has_open_scripts() || self.scopes.network.iter().any(|it| !it.is_loopback())
    }

    pub(crate) fn write_scopes(&self) -> impl Iterator<Item = &FileScope> {
        self.scopes.filesystem.iter().filter(|it| it.mode == Access::Write)
    }
}

impl FileScope {
    /// Without `.`, `..` or a final wildcard. `None` unless it is absolute.
    pub(crate) fn absolute(&self) -> Option<String> {
        let path = self.path.strip_prefix('/')?.trim_end_matches("/**").trim_end_matches("/*");
        let mut names = Vec::new();
        for name in path.split('/') {
            match name {
                "" | "." => {}
                ".." => drop(names.pop()),
                _ => names.push(name),
            }
        }
        Some(format!("/{}", names.join("/")))
    }

    pub(crate) fn is_in_tmp(&self) -> bool {
        self.absolute().is_some_and(|path| path == "/tmp" || path.starts_with("/tmp/"))
    }
}

/// A relative path without `.` or `..`, or `None` if it leaves the folder.
pub(crate) fn within_folder(path: &str) -> Option<String> {
    let mut names = Vec::new();
    for name in Some(path).filter(|it| !it.starts_with('/'))?.split('/') {
        match name {
            "" | "." => {}
            ".." => drop(names.pop()?),
            _ => names.push(name),
        }
    }
    Some(names.join("/"))
}
