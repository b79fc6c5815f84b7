//! The strict loader behind `check`, `test`, start and reload.

mod document;
mod fields;
mod paths;
mod rule;
mod text;
mod yaml;

use crate::compile::Tables;
use crate::diagnostic::{Diagnostic, Place};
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
    let (config, mut warnings) = merged.finish()?;
    let tables = Tables::compile(&config)?;
    warnings.extend(lint::warnings(&config));
    Ok(Loaded { config, tables, warnings })
}
