//! What a skill may use of its host, besides the network and programs.

use serde::{Deserialize, Serialize};

use firewall_common::state::SOCKET_NAME_BYTES;

use crate::printable::quoted;

/// Each list adds to what every run has. A launch reads them once, at its start.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Confinement {
    /// Absolute paths, or below `~`, the home of the run's user.
    pub read: Vec<String>,
    pub write: Vec<String>,
    /// Absolute paths, or `@` and an abstract name.
    pub unix_sockets: Vec<String>,
    pub env: Vec<String>,
}

pub(crate) fn parse_path(text: &str) -> Result<String, String> {
    let fault = if !(text.starts_with('/') || text == "~" || text.starts_with("~/")) {
        "is relative; start it with \"/\" or \"~/\""
    } else if text.contains('*') {
        "has a wildcard; a directory covers all that is below it"
    } else if text.contains('\0') {
        "holds a zero byte"
    } else {
        return Ok(text.to_owned());
    };
    Err(format!("{} {fault}", quoted(text)))
}

pub(crate) fn parse_socket(text: &str) -> Result<String, String> {
    let fault = if !text.starts_with(['/', '@']) || text.len() < 2 || text.contains(['\0', '*']) {
        "is not the absolute path of one socket, or \"@\" and an abstract name"
    } else if text.len() >= SOCKET_NAME_BYTES {
        "is longer than the 107 bytes that the address of a socket can have"
    } else {
        return Ok(text.to_owned());
    };
    Err(format!("{} {fault}", quoted(text)))
}

pub fn parse_variable(text: &str) -> Result<String, String> {
    // Not quoted whole: what follows may be the secret.
    if let Some((name, _)) = text.split_once('=') {
        return Err(format!(
            "give only the name {}; the value comes from the caller",
            quoted(name)
        ));
    }
    if text.is_empty()
        || text.contains(|it: char| it.is_whitespace() || it.is_control() || "*$".contains(it))
    {
        return Err(format!("{} is not the name of one variable", quoted(text)));
    }
    Ok(text.to_owned())
}

/// Whether a variable looks as if it holds a credential, or leads to one.
pub fn is_credential(name: &str, value: &str) -> bool {
    const ENDINGS: &[&str] = &[
        "SSHPASS",
        "MASTERKEY",
        "SECRETKEY",
        "TOKEN",
        "SECRET",
        "SECRETS",
        "PASSWORD",
        "PASSWD",
        "PASSPHRASE",
        "CREDENTIAL",
        "CREDENTIALS",
        "APIKEY",
        "ACCESSKEY",
        "PRIVATEKEY",
    ];
    const WORDS: &[&str] = &[
        "AUTH",
        "AUTHORIZATION",
        "BEARER",
        "COOKIE",
        "CREDS",
        "DSN",
        "JWT",
        "PASS",
        "PAT",
        "WEBHOOK",
    ];
    let name = name.to_ascii_uppercase();
    let words: Vec<&str> =
        name.split(|it: char| !it.is_ascii_alphabetic()).filter(|it| !it.is_empty()).collect();
    let is_secret =
        |word: &&str| WORDS.contains(word) || ENDINGS.iter().any(|it| word.ends_with(it));
    // GIT_CONFIG_KEY_0 names a setting, and PWD alone a directory.
    let is_key = words.iter().any(|it| matches!(*it, "KEY" | "KEYS"))
        && !name.starts_with("GIT_CONFIG_KEY_");
    let has_password = |(_, rest): (&str, &str)| {
        let authority = rest.split('/').next().unwrap_or(rest);
        authority.rsplit_once('@').is_some_and(|(user, _)| user.contains(':'))
    };
    is_key
        || words.iter().any(is_secret)
        || ["_PWD", "BW_SESSION", "CONNECTION_STRING"].iter().any(|ending| name.ends_with(ending))
        || value.split_once("://").is_some_and(has_password)
}

#[cfg(test)]
mod tests {
    use super::is_credential;

    #[test]
    fn credentials_are_told_from_settings() {
        let secret = "AWS_SECRET_ACCESS_KEY AWS_ACCESS_KEY_ID GITHUB_TOKEN OPENAI_API_KEY PGPASSWORD MYSQL_PWD \
            SSH_AUTH_SOCK npm_config__authToken GOOGLE_APPLICATION_CREDENTIALS db_pass GH_PAT STRIPE_KEY2 \
            SSHPASS MASTERKEY BW_SESSION AZURE_STORAGE_CONNECTION_STRING";
        for name in secret.split(' ') {
            assert!(is_credential(name, "x"), "{name}");
        }
        let plain = "PATH PWD OLDPWD HOME GIT_AUTHOR_NAME GIT_CONFIG_KEY_0 XAUTHORITY MAX_TOKENS \
            TOKENIZERS_PARALLELISM KEYBOARD MONKEY COMPASS_DIR";
        for name in plain.split(' ') {
            assert!(!is_credential(name, "https://me@example.com:8443/a:b@c"), "{name}");
        }
        assert!(is_credential("DATABASE_URL", "postgres://me:pw@db/x"));
    }
}
