//! Ed25519 signatures over a skill's content hash, and whose they are.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use anyhow::{Context, Result, ensure};
use data_encoding::{HEXLOWER, HEXLOWER_PERMISSIVE};
use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::formats::text_of;
use crate::limits;
use crate::package::Package;
use crate::words::words;

/// In a skill's folder. The content hash leaves it out.
pub const SIGNATURE_FILE: &str = "skillwall.sig";

/// Each starts a line of text, and has the version of its format.
const PUBLIC: &str = "skillwall-public-v1:";
const SECRET: &str = "skillwall-secret-v1:";
const SIGNATURE: &str = "skillwall-signature-v1:";

/// The trusted ones, by name.
pub type Publishers = BTreeMap<String, PublicKey>;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct PublicKey([u8; 32]);

pub struct SecretKey(SigningKey);

words! {
    Verification {
        Unverified "unverified",
        /// A trusted publisher signed it.
        Verified "verified",
        /// And signed a link to an audit with it.
        Audited "audited",
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Provenance {
    pub verification: Verification,
    /// The key of a signature that fits the content, trusted or not.
    pub signed_by: Option<PublicKey>,
    pub publisher: Option<String>,
    pub audit_url: Option<String>,
}

impl Default for Provenance {
    fn default() -> Self {
        Self {
            verification: Verification::Unverified,
            signed_by: None,
            publisher: None,
            audit_url: None,
        }
    }
}

fn bytes<const N: usize>(hexadecimal: &str) -> Option<[u8; N]> {
    HEXLOWER_PERMISSIVE.decode(hexadecimal.as_bytes()).ok()?.try_into().ok()
}

/// The prefix keeps a signature for anything else from passing for one of these.
fn message(content_hash: &str, audit_url: Option<&str>) -> Vec<u8> {
    format!("{SIGNATURE}{content_hash}\n{}", audit_url.unwrap_or_default()).into()
}

fn is_link(url: &str) -> bool {
    url.starts_with("https://")
        && url.len() <= limits::ITEM_BYTES / 2
        && url.bytes().all(|it| it.is_ascii_alphanumeric() || b"-._~:/?#@=%+,&".contains(&it))
}

fn parse(text: &str) -> Option<(PublicKey, Signature, Option<&str>)> {
    let mut words = text.split_whitespace();
    let (key, signature) = words.next()?.strip_prefix(SIGNATURE)?.split_once(':')?;
    let audit_url = words.next();
    (words.next().is_none() && audit_url.is_none_or(is_link)).then_some(())?;
    Some((PublicKey(bytes(key)?), Signature::from_bytes(&bytes(signature)?), audit_url))
}

/// Anything else under that name is content, or it would be a place to hide some.
pub(crate) fn is_signature(content: &[u8]) -> bool {
    parse(&text_of(content)).is_some()
}

impl Provenance {
    /// Fails if there is a signature that does not fit.
    pub(crate) fn of(package: &Package, publishers: &Publishers) -> Result<Self, &'static str> {
        let Some(text) = &package.signature else { return Ok(Self::default()) };
        let (key, signature, audit_url) =
            parse(text).ok_or("the signature is not one that `skillwall skill sign` made")?;
        let signed = message(&package.content_hash, audit_url);
        if !package.is_whole
            || VerifyingKey::from_bytes(&key.0)
                .and_then(|it| it.verify_strict(&signed, &signature))
                .is_err()
        {
            return Err("the content is not what was signed");
        }
        let publisher = publishers.iter().find(|it| *it.1 == key).map(|it| it.0.clone());
        let audit_url = audit_url.filter(|_| publisher.is_some()).map(str::to_owned);
        let verification = match (&publisher, &audit_url) {
            (None, _) => Verification::Unverified,
            (_, None) => Verification::Verified,
            _ => Verification::Audited,
        };
        Ok(Self { verification, signed_by: Some(key), publisher, audit_url })
    }
}

impl SecretKey {
    /// `seed` must be random.
    pub fn new(seed: &[u8; 32]) -> Self {
        Self(SigningKey::from_bytes(seed))
    }

    pub fn from_file(content: &[u8]) -> Result<Self> {
        let text = text_of(content);
        ensure!(!text.starts_with(PUBLIC), "it is a public key; signing takes the secret one");
        let seed = text.trim().strip_prefix(SECRET).and_then(bytes);
        Ok(Self::new(&seed.context("it is not a key from `skillwall skill keygen`")?))
    }

    pub fn to_file(&self) -> String {
        format!("{SECRET}{}\n", HEXLOWER.encode(self.0.as_bytes()))
    }

    pub fn public(&self) -> PublicKey {
        PublicKey(self.0.verifying_key().to_bytes())
    }

    /// The content of a folder's [`SIGNATURE_FILE`], or the `signature` of a manifest.
    pub fn sign(&self, package: &Package, audit_url: Option<&str>) -> Result<String> {
        ensure!(
            package.is_whole,
            "part of it cannot be read, so it cannot be signed; `skillwall scan` names that part"
        );
        ensure!(
            audit_url.is_none_or(is_link),
            "the audit link must be an https:// URL of at most 512 characters"
        );
        let old = package.files.iter().find(|it| it.path == SIGNATURE_FILE);
        ensure!(
            old.is_none_or(|it| is_signature(&it.bytes)),
            "its {SIGNATURE_FILE} is not a signature; remove that first"
        );
        let signature = self.0.sign(&message(&package.content_hash, audit_url)).to_bytes();
        let (key, signature) = (HEXLOWER.encode(&self.public().0), HEXLOWER.encode(&signature));
        Ok(format!("{SIGNATURE}{key}:{signature} {}", audit_url.unwrap_or_default())
            .trim_end()
            .to_owned())
    }

    /// The new text of a manifest that stands alone.
    pub fn sign_manifest(&self, package: &Package, audit_url: Option<&str>) -> Result<String> {
        let text = package.texts.raw.get(&package.main_file).context("it is not a manifest")?;
        let mut keys: serde_json::Map<String, Value> = serde_json::from_str(text)?;
        keys.insert("signature".to_owned(), self.sign(package, audit_url)?.into());
        Ok(format!("{:#}", Value::from(keys)))
    }
}

impl PublicKey {
    pub fn from_file(content: &[u8]) -> Result<Self, String> {
        text_of(content).parse()
    }
}

impl FromStr for PublicKey {
    type Err = String;

    /// The text is not repeated in an error, as it may be a secret key.
    fn from_str(text: &str) -> Result<Self, String> {
        if text.trim().starts_with(SECRET) {
            return Err("that is a secret key; give the public one, from the .pub file".to_owned());
        }
        let is_sound = |key: &[u8; 32]| VerifyingKey::from_bytes(key).is_ok_and(|it| !it.is_weak());
        let key = text.trim().strip_prefix(PUBLIC).and_then(bytes).filter(is_sound);
        key.map(Self).ok_or_else(|| {
            format!("that is not a public key, which is {PUBLIC} and 64 hexadecimal digits")
        })
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{PUBLIC}{}", HEXLOWER.encode(&self.0))
    }
}

impl TryFrom<String> for PublicKey {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<PublicKey> for String {
    fn from(key: PublicKey) -> Self {
        key.to_string()
    }
}
