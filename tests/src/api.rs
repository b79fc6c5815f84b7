//! The management API of a lab's agent, and its approvals.

use std::io::{BufRead, Read, Write};
use std::net::TcpStream;

use serde_json::Value;

use crate::{Lab, eventually};

#[derive(Debug)]
pub struct Response {
    pub status: u16,
    pub head: String,
    pub text: String,
}

/// One request to the default address, which the lab has to itself. `line` is a method and a path,
/// which is under the workspace unless it starts with a slash.
pub fn request(line: &str, headers: &str, body: &[u8]) -> Response {
    let (method, path) = line.split_once(' ').unwrap();
    let prefix = if path.starts_with('/') { "" } else { "/api/workspace/firewall/" };
    let head = format!(
        "{method} {prefix}{path} HTTP/1.0\r\n{headers}Content-Length: {}\r\n\r\n",
        body.len()
    );
    let mut stream = TcpStream::connect("127.0.0.1:9477").unwrap();
    // The agent may answer before it has read all, and hang up.
    let (_, mut response) = (stream.write_all(&[head.as_bytes(), body].concat()), Vec::new());
    let _ = stream.read_to_end(&mut response);
    let (head, text) = str::from_utf8(&response).unwrap().split_once("\r\n\r\n").unwrap();
    Response {
        status: head.split(' ').nth(1).unwrap().parse().unwrap(),
        head: head.to_owned(),
        text: text.to_owned(),
    }
}

impl Response {
    #[track_caller]
    pub fn json(self, status: u16) -> Value {
        assert_eq!(self.status, status, "{}", self.text);
        serde_json::from_str(&self.text).unwrap()
    }

    #[track_caller]
    pub fn ok(self) -> Value {
        self.json(200)
    }

    #[track_caller]
    pub fn refused(self, status: u16, message: &str) {
        let error = &self.json(status)["error"];
        assert!(error["code"].is_string() && error["metadata"].is_object(), "{error}");
        assert!(
            error["message"].as_str().unwrap().contains(message),
            "wanted {message:?}: {error}"
        );
    }
}

pub struct Token(pub String);

impl Token {
    pub fn send(&self, line: &str, body: Value) -> Response {
        self.send_bytes(
            line,
            if body.is_null() { String::new() } else { body.to_string() }.as_bytes(),
        )
    }

    pub fn send_bytes(&self, line: &str, body: &[u8]) -> Response {
        request(line, &format!("Authorization: Bearer {}\r\n", self.0), body)
    }

    pub fn evaluate(&self, call: Value) -> Response {
        self.send("POST /api/v1/firewall/evaluate", call)
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Value {
        self.send(&format!("GET {path}"), Value::Null).ok()
    }

    /// Those of one page.
    #[track_caller]
    pub fn items(&self, path: &str) -> Vec<Value> {
        self.get(path)["items"].as_array().unwrap().clone()
    }
}

/// Reads one message of HTTP/1.1 with a length. Gives its head, and its body.
pub fn read_message(reader: &mut impl BufRead) -> Option<(String, Vec<u8>)> {
    let mut head = String::new();
    while reader.read_line(&mut head).ok()? > 2 {}
    let length = head
        .to_lowercase()
        .lines()
        .find_map(|it| it.strip_prefix("content-length: ")?.parse().ok());
    let mut body = vec![0; length.unwrap_or(0)];
    reader.read_exact(&mut body).ok().filter(|()| !head.is_empty()).map(|()| (head, body))
}

impl Lab {
    pub fn token(&self, role: &str) -> Token {
        Token(self.cli(&["token", "create", "--role", role]).succeeded().stdout.trim().to_owned())
    }

    /// Waits until an approval is pending. There must be only one.
    #[track_caller]
    pub fn held(&self) -> String {
        let mut pending = Vec::new();
        eventually("an action is held", || {
            pending = self.json(&["approvals"]);
            !pending.is_empty()
        });
        assert_eq!(pending.len(), 1, "{pending:#?}");
        pending[0]["id"].as_str().unwrap().to_owned()
    }

    /// Approves the one pending approval, and returns its id.
    #[track_caller]
    pub fn approve(&self, flags: &[&str]) -> String {
        let id = self.held();
        self.cli(&[&["approve", &id], flags].concat()).succeeded();
        id
    }

    #[track_caller]
    pub fn approval(&self, id: &str) -> Value {
        self.json(&["approvals", "--all"]).into_iter().find(|it| it["id"] == id).unwrap()
    }
}
