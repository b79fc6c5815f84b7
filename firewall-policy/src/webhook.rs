//! Where the agent tells of each held action.

use crate::printable::quoted;

/// Shorter ones could be guessed from one signed message.
pub const MIN_SECRET_BYTES: usize = 16;

#[derive(Clone)]
pub struct Webhook {
    pub url: String,
    /// Without one, nothing is signed and no callback is taken.
    pub secret: Option<Secret>,
}

#[derive(Clone)]
pub enum Secret {
    Text(String),
    File(String),
}

impl std::fmt::Debug for Webhook {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.shown_url())
    }
}

impl Webhook {
    /// The path of many a webhook is its secret.
    pub fn shown_url(&self) -> String {
        let (origin, rest) = split(&self.url);
        if rest.len() > 1 { format!("{origin}/[redacted]") } else { self.url.clone() }
    }

    /// No message repeats the path.
    pub(crate) fn parse_url(text: &str) -> Result<String, String> {
        let origin = split(text).0;
        match origin.split_once("://") {
            _ if origin.contains('@') => {
                Err("a user and a password are not sent; use `secret`".to_owned())
            }
            Some((scheme, _)) if !["http", "https"].contains(&&*scheme.to_ascii_lowercase()) => {
                Err(format!("{} is neither http nor https", quoted(scheme)))
            }
            Some((_, host)) if !host.is_empty() && text.parse::<http::Uri>().is_ok() => {
                Ok(text.to_owned())
            }
            _ => Err("it is not a URL, such as https://example.com/hook".to_owned()),
        }
    }
}

/// Into the scheme with the host, and the rest.
fn split(url: &str) -> (&str, &str) {
    let host = url.find("://").map_or(0, |at| at + 3);
    url.split_at(url[host..].find(['/', '?', '#']).map_or(url.len(), |at| host + at))
}
