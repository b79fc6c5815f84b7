//! The strict loader behind `check`, `test`, start and reload.

mod document;
mod fields;
mod paths;
mod rule;
mod skill;
mod text;
mod yaml;

use crate::compile::Tables;
use crate::diagnostic::{Diagnostic, Place};
use crate::host_name::NameService;
use crate::limits::FILE_BYTES;
use crate::lint;
use crate::model::Config;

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
}

impl Loaded {
    /// The same policy, on a machine whose resolvers or hosts file have changed.
    pub fn again(config: &Config, name_service: NameService) -> Result<Self, Diagnostic> {
        let config = Config { name_service, ..config.clone() };
        Ok(Self { tables: Tables::compile(&config)?, config, warnings: Vec::new() })
    }
}

/// Merges and checks the files. It compiles them too, so that what loads here loads in the kernel.
pub fn load(sources: &[Source], host: &dyn Host) -> Result<Loaded, Diagnostic> {
    let mut merged = document::Merged::default();
    let mut total_bytes = 0;
    for source in sources {
        total_bytes += source.bytes.len();
        if total_bytes > FILE_BYTES {
            let message =
                format!("the policy is larger than the limit of {} MiB", FILE_BYTES >> 20);
            return Err(Place::start_of(&source.name).says(message));
        }
        let file = text::File::decode(source)?;
        merged.add(fields::Value::root(&file, &yaml::parse(&file)?), host)?;
    }
    let (mut config, mut warnings) = merged.finish()?;
    config.name_service = host.name_service();
    let tables = Tables::compile(&config)?;
    warnings.extend(lint::warnings(&config));
    Ok(Loaded { config, tables, warnings })
}
