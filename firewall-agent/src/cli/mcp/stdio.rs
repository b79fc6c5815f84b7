//! Carries lines of MCP between stdio and the agent, which is the gateway.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Result, ensure};

use crate::control::{Client, Request};
use crate::mcp::{self, message};

/// How much of each end of a message that is too long is searched for its id.
const END_BYTES: usize = 256;

pub fn serve(socket: &Path, client: mcp::Client) -> Result<()> {
    let mut connection = Client::connect(socket)?;
    connection.send(&Request::Mcp(client), &[]);
    connection.receive()?;
    let agent = connection.into_stream()?;
    let (mut replies, has_ended) =
        (BufReader::new(agent.try_clone()?), Arc::new(AtomicBool::new(false)));
    let flag = has_ended.clone();
    std::thread::spawn(move || {
        flag.store(forward_requests(&agent).is_ok(), Ordering::SeqCst);
        agent.shutdown(Shutdown::Write)
    });
    let mut line = Vec::new();
    while replies.read_until(b'\n', &mut line)? > 0 {
        reply(&std::mem::take(&mut line))?;
    }
    ensure!(has_ended.load(Ordering::SeqCst), "the agent closed the connection");
    Ok(())
}

fn reply(line: &[u8]) -> io::Result<()> {
    let mut output = io::stdout().lock();
    output.write_all(line)?;
    output.flush()
}

fn forward_requests(mut agent: &UnixStream) -> io::Result<()> {
    let mut input = io::stdin().lock();
    let mut read = |line: &mut Vec<u8>| {
        (&mut input).take(message::MAX_BYTES as u64 + 1).read_until(b'\n', line)
    };
    loop {
        let mut line = Vec::new();
        let refusal = match read(&mut line)? {
            0 => return Ok(()),
            len if len > message::MAX_BYTES => {
                let head = line[..END_BYTES].to_vec();
                loop {
                    line.drain(..line.len().saturating_sub(END_BYTES));
                    if line.ends_with(b"\n") || read(&mut line)? == 0 {
                        break message::too_large([&head, &line]);
                    }
                }
            }
            _ if line.trim_ascii().is_empty() => continue,
            _ => match message::check(line.trim_ascii()) {
                Ok(checked) => {
                    agent.write_all(&[checked, b"\n"].concat())?;
                    continue;
                }
                Err(refusal) => refusal,
            },
        };
        reply(format!("{refusal}\n").as_bytes())?;
    }
}
