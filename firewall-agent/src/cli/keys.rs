//! `skillwall skill keygen`, `skill sign` and `publisher`.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use clap::error::ErrorKind;
use firewall_policy::{PublisherName, printable};
use firewall_skill::{Origin, Package, PublicKey, SIGNATURE_FILE, SecretKey, origins_at};
use serde_json::json;

use crate::control::{Client, Reply, Request};
use crate::output;
use crate::records::path_text;

const KEY_FILE_BYTES: u64 = 4096;

#[derive(clap::Args)]
pub struct Keygen {
    /// Where the secret key goes; the public one goes beside it, with .pub added
    #[arg(long, value_name = "FILE", default_value = "skillwall.key")]
    key: PathBuf,
}

#[derive(clap::Args)]
pub struct Sign {
    /// The folder of a skill or a plugin, or a manifest
    #[arg(value_name = "PATH")]
    path: PathBuf,

    /// The secret key
    #[arg(long, value_name = "FILE")]
    key: PathBuf,

    /// A link to an audit of this content, which is signed with it
    #[arg(long, value_name = "URL")]
    audit: Option<String>,
}

#[derive(clap::Subcommand)]
pub enum Publisher {
    /// Trust a publisher's signatures
    Add {
        /// What to call the publisher
        name: PublisherName,
        /// Its public key, or the file that has it
        #[arg(value_name = "KEY|FILE", value_parser = PublicKeyParser)]
        key: PublicKey,
    },
    /// List the trusted publishers
    List,
    /// Stop trusting a publisher, and scan its skills again
    Remove {
        /// The publisher
        name: PublisherName,
    },
}

/// clap would repeat a bad value, which may be the secret key.
#[derive(Clone)]
pub struct PublicKeyParser;

impl clap::builder::TypedValueParser for PublicKeyParser {
    type Value = PublicKey;

    fn parse_ref(
        &self,
        _: &clap::Command,
        _: Option<&clap::Arg>,
        text: &OsStr,
    ) -> Result<PublicKey, clap::Error> {
        let key = match text.to_str().filter(|it| it.starts_with("skillwall-") && it.contains(':'))
        {
            Some(key) => key.parse(),
            None => read_key(text.as_ref())
                .map_err(|it| format!("{it:#}"))
                .and_then(|it| PublicKey::from_file(&it)),
        };
        key.map_err(|fault| {
            clap::Error::raw(ErrorKind::ValueValidation, format!("{}\n", printable(&fault)))
        })
    }
}

fn read_key(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(KEY_FILE_BYTES).read_to_end(&mut bytes));
    read.map(|_| bytes).with_context(|| format!("cannot read the key {}", path.display()))
}

/// Never over another file, nor through a link.
fn create(path: &Path, mode: u32, text: &str) -> Result<()> {
    let file = File::options().write(true).create_new(true).mode(mode).open(path);
    (file.and_then(|mut file| file.write_all(text.as_bytes()).and_then(|()| file.sync_all())))
        .with_context(|| format!("cannot create {}", path.display()))
}

pub fn generate(Keygen { key: path }: Keygen, json: bool) -> Result<()> {
    let (key, public_path) = (SecretKey::new(&rand::random()), path.with_added_extension("pub"));
    create(&path, 0o600, &key.to_file())?;
    create(&public_path, 0o644, &format!("{}\n", key.public()))
        .inspect_err(|_| drop(fs::remove_file(&path)))?;
    let (path, public_path) = (path_text(path), path_text(public_path));
    if json {
        return output::json(
            &json!({ "public_key": key.public(), "key_file": path, "public_key_file": public_path }),
        );
    }
    output::note(&format!("the secret key is in {path}; give out only {public_path}"));
    output::line(&key.public().to_string())
}

pub fn sign(options: &Sign, json: bool) -> Result<()> {
    let key = SecretKey::from_file(&read_key(&options.key)?)
        .with_context(|| format!("cannot use {}", options.key.display()))?;
    let [origin @ (Origin::Folder(_) | Origin::Manifest(_))] = &origins_at(&options.path)?[..]
    else {
        bail!("a configuration of servers cannot be signed; sign a folder or a manifest");
    };
    let (package, audit) = (Package::read(origin)?, options.audit.as_deref());
    package.validate(origin.path())?;
    let (path, text) = match origin.folder() {
        Some(folder) if options.key.canonicalize()?.starts_with(folder) => {
            bail!("the secret key is inside the skill, and would be published with it; move it out")
        }
        Some(folder) => (folder.join(SIGNATURE_FILE), key.sign(&package, audit)?),
        None => (origin.path().to_owned(), key.sign_manifest(&package, audit)?),
    };
    let draft = path.with_added_extension(format!("{:08x}", rand::random::<u32>()));
    create(&draft, 0o644, &format!("{text}\n"))?;
    let keep_mode = || {
        path.symlink_metadata()
            .ok()
            .filter(|it| it.is_file())
            .map_or(Ok(()), |old| fs::set_permissions(&draft, old.permissions()))
    };
    let renamed = keep_mode()
        .and_then(|()| fs::rename(&draft, &path))
        .inspect_err(|_| drop(fs::remove_file(&draft)));
    renamed.with_context(|| format!("cannot write {}", path.display()))?;
    let (hash, path) = (&package.content_hash, path_text(path));
    if json {
        return output::json(
            &json!({ "content_hash": hash, "public_key": key.public(), "signature_file": path }),
        );
    }
    output::line(&format!("signed {hash}, in {path}"))
}

pub fn publisher(command: Publisher, socket: &Path, json: bool) -> Result<()> {
    let request = match command {
        Publisher::Add { name, key } => Request::AddPublisher(name, key),
        Publisher::List => Request::Publishers,
        Publisher::Remove { name } => Request::RemovePublisher(name),
    };
    let publisher = |reply| match reply {
        Reply::Publisher(publisher) => Ok(publisher),
        other => bail!("the agent sent an unexpected reply: {other:?}"),
    };
    let all =
        Client::ask(socket, &request)?.into_iter().map(publisher).collect::<Result<Vec<_>>>()?;
    if json {
        return all.iter().try_for_each(output::json);
    }
    output::list(["PUBLISHER", "KEY"], all, |it| [it.name, it.key.to_string()])
}
