//! The strict loader behind `check`, `test`, start and reload.

mod call;
mod document;
mod fields;
mod foreign;
mod managed;
mod paths;
mod rule;
mod settings;
mod skill;
mod text;
mod yaml;

use std::collections::BTreeMap;

pub(crate) use self::call::OPERATORS;
pub(crate) use self::foreign::read_typed;
pub use self::foreign::{definition, read_yaml};
pub use self::managed::{MANAGED, Managed};
pub use self::text::decode_text;
pub(crate) use self::yaml::write as write_yaml;
use crate::compile::Tables;
use crate::diagnostic::{Diagnostic, Place};
use crate::host_name::NameService;
use crate::limits::FILE_BYTES;
use crate::lint;
use crate::model::Config;
use crate::names::SkillName;
use crate::narrowing::{Narrowed, Narrowings};

#[derive(Clone)]
pub struct Source {
    /// For messages.
    pub name: String,
    pub bytes: Vec<u8>,
}

/// What the loader asks of the machine that the policy is for.
pub trait Host {
    /// The real paths of an absolute path, or of a program's name as a shell would find it.
    /// That of a directory ends in a slash.
    fn resolve(&self, entry: &str) -> Vec<String>;

    /// [`interpreter_of`](crate::interpreter_of) the file at a real path.
    fn interpreter(&self, _path: &str) -> Option<String> {
        None
    }

    fn name_service(&self) -> NameService {
        NameService::default()
    }
}

/// A host on which nothing resolves.
impl Host for () {
    fn resolve(&self, _: &str) -> Vec<String> {
        Vec::new()
    }
}

pub struct Loaded {
    pub config: Config,
    pub tables: Tables,
    pub warnings: Vec<Diagnostic>,
    /// The untrusted skills whose manifests cannot be enforced, and why. They are denied everything.
    pub unfit: BTreeMap<SkillName, String>,
}

impl Loaded {
    /// The same policy, after a change of the resolvers, the hosts file or the untrusted skills.
    pub fn again(
        config: &Config,
        host: &dyn Host,
        narrowings: &Narrowings,
    ) -> Result<Self, Diagnostic> {
        Self::compile(config.clone(), host, narrowings)
    }

    fn compile(
        mut config: Config,
        host: &dyn Host,
        narrowings: &Narrowings,
    ) -> Result<Self, Diagnostic> {
        config.name_service = host.name_service();
        let (mut known, mut unfit) = (std::mem::take(&mut config.narrowed), BTreeMap::new());
        let rules = known.values().flat_map(|it| &it.policies[0].rules);
        let mut paths = rules
            .filter_map(|it| it.path.as_ref())
            .map(|it| (it.sources.clone(), it.clone()))
            .collect();
        for (skill, declared) in narrowings {
            let kept = known.remove(skill).filter(|it| it.declared == *declared);
            let narrowed = kept
                .map_or_else(|| Narrowed::new(declared, host, &mut paths), Ok)
                .or_else(|fault| {
                    unfit.insert(skill.clone(), fault.message);
                    Narrowed::closed()
                })?;
            config.narrowed.insert(skill.clone(), narrowed);
        }
        let mut tables = Tables::compile(&config)?;
        for (skill, fault) in tables.add_manifests(&config)? {
            config.narrowed.insert(skill.clone(), Narrowed::closed()?);
            unfit.insert(skill, fault.message);
        }
        Ok(Self { config, tables, warnings: Vec::new(), unfit })
    }
}

/// Merges and checks the files. It compiles them too, so that what loads here loads in the kernel.
pub fn load(sources: &[Source], host: &dyn Host) -> Result<Loaded, Diagnostic> {
    load_narrowed(sources, host, &Narrowings::new())
}

/// [`load`], with the skills that are held to their manifests too.
pub fn load_narrowed(
    sources: &[Source],
    host: &dyn Host,
    narrowings: &Narrowings,
) -> Result<Loaded, Diagnostic> {
    load_managed(sources, &Managed::default(), host, narrowings)
}

/// [`load_narrowed`], with what was defined through the API.
pub fn load_managed(
    sources: &[Source],
    managed: &Managed,
    host: &dyn Host,
    narrowings: &Narrowings,
) -> Result<Loaded, Diagnostic> {
    let (config, mut warnings) = read(sources, managed, host)?;
    let loaded = Loaded::compile(config, host, narrowings)?;
    warnings.extend(lint::warnings(&loaded.config));
    Ok(Loaded { warnings, ..loaded })
}

pub(crate) fn read(
    sources: &[Source],
    managed: &Managed,
    host: &dyn Host,
) -> Result<(Config, Vec<Diagnostic>), Diagnostic> {
    let mut merged = document::Merged::new();
    let mut total_bytes = 0;
    for source in sources {
        total_bytes += source.bytes.len();
        if total_bytes > FILE_BYTES {
            let message =
                format!("the policy is larger than the limit of {} MiB", FILE_BYTES >> 20);
            return Err(Place::start_of(&source.name).says(message));
        }
        merged.add_source(source, host)?;
    }
    merged.add_managed(managed, host)?;
    merged.finish()
}
