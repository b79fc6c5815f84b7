//! The check of each message from a client, before rmcp reads it: that would pass over a broken one in
//! silence, and take the last of two equal keys.

use firewall_skill::UniqueKeys;
use serde_json::{Value, json};

pub const MAX_BYTES: usize = crate::api::MAX_BODY_BYTES;

const PARSE_ERROR: i32 = -32700;
const INVALID_REQUEST: i32 = -32600;

fn error(id: Value, code: i32, message: String) -> String {
    json!({ "jsonrpc": "2.0", "id": id, "error": { "code": code, "message": message } }).to_string()
}

/// The reply to a message that is too long. Its id is among `ends`, if it is at either end as usual.
pub fn too_large(ends: [&[u8]; 2]) -> String {
    let [head, tail] = ends.map(String::from_utf8_lossy);
    let before_params = head.split_once("\"params\"").map(|it| format!("{}\"params\":0}}", it.0));
    let last_keys = tail
        .rsplit_once('}')
        .and_then(|it| it.0.rsplit_once('}'))
        .map(|it| format!("{{\"params\":0{}}}", it.1));
    let ids =
        [before_params, last_keys].into_iter().flatten().filter_map(|it| it.parse::<Value>().ok());
    let id = ids.map(|mut it| it["id"].take()).find(|it| !it.is_null()).unwrap_or_default();
    error(
        id,
        INVALID_REQUEST,
        format!("the message is larger than the limit of {} MiB", MAX_BYTES >> 20),
    )
}

/// Returns it without a byte-order mark, or else the reply to it.
pub fn check(message: &[u8]) -> Result<&[u8], String> {
    let message = message.strip_prefix(b"\xef\xbb\xbf").unwrap_or(message);
    match serde_json::from_slice(message) {
        Ok(UniqueKeys) if message.trim_ascii_start().starts_with(b"{") => Ok(message),
        Ok(UniqueKeys) => {
            Err(error(Value::Null, INVALID_REQUEST, "a message is one JSON object".to_owned()))
        }
        Err(fault) => {
            let id =
                serde_json::from_slice(message).ok().and_then(|it: Value| it.get("id").cloned());
            Err(error(
                id.unwrap_or_default(),
                PARSE_ERROR,
                format!("the message is not valid JSON: {fault}"),
            ))
        }
    }
}
