//! A stdio server: `skillwall run` around its command, like any other skill's.

use std::collections::VecDeque;
use std::process::Stdio;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result};
use firewall_policy::{RunId, SkillName, printable};
use tokio::io::AsyncReadExt;
use tokio::process::{ChildStderr, ChildStdin, ChildStdout, Command};
use tokio::sync::oneshot;

use super::address::Launch;
use crate::launch::COMMAND_ENVIRONMENT;

/// The session of each such launch.
pub const SESSION: &str = "skillwall:mcp";
const DEFAULT_PATH: &str = "/usr/local/bin:/usr/bin:/bin";
const KEPT_BYTES: usize = 2048;
/// For a server to end by itself once its input has.
const GRACE: Duration = Duration::from_secs(2);

/// What a launch needs of the agent.
#[derive(Clone)]
pub struct Host {
    pub skill: SkillName,
    pub run: RunId,
    pub socket: String,
    /// Ends all the processes of the launch that has this request id.
    pub kill: Arc<dyn Fn(&str) + Send + Sync>,
}

/// The server ends when this is dropped.
pub struct Process {
    errors: Arc<Mutex<VecDeque<u8>>>,
    _alive: oneshot::Sender<()>,
}

impl Process {
    pub fn start(launch: &Launch, host: &Host) -> Result<(Self, ChildStdout, ChildStdin)> {
        let start = format!("start-{:016x}", rand::random::<u64>());
        // Its own file, also after an upgrade has replaced that.
        let mut command = Command::new("/proc/self/exe");
        command.arg0("skillwall").args(["run", "--wait", "--for-gateway", "--session", SESSION]);
        let named = [
            ("socket", host.socket.as_str()),
            ("skill", host.skill.as_str()),
            ("run-id", host.run.as_str()),
            ("request-id", &start),
        ];
        let listed =
            [("user", launch.user.as_slice()), ("read", &launch.read), ("write", &launch.write)];
        let listed = listed
            .into_iter()
            .flat_map(|(flag, all)| all.iter().map(move |it| (flag, it.as_str())));
        command
            .args(named.into_iter().chain(listed).map(|(flag, value)| format!("--{flag}={value}")));
        // The wrapper is root, so a variable such as LD_PRELOAD must reach the command alone.
        command.env_clear().env(COMMAND_ENVIRONMENT, serde_json::to_string(&launch.env)?);
        command.env("PATH", launch.env.get("PATH").map_or(DEFAULT_PATH, String::as_str));
        command.arg("--").args(&launch.words).current_dir(&launch.cwd).process_group(0);
        let spawned =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut child =
            spawned.with_context(|| format!("cannot start it in {}", printable(&launch.cwd)))?;

        let (input, output) =
            child.stdin.take().zip(child.stdout.take()).context("it has no pipes")?;
        let (errors, (alive, dropped)) = (Arc::<Mutex<_>>::default(), oneshot::channel());
        child.stderr.take().map(|stderr| tokio::spawn(keep_end(stderr, errors.clone())));
        let kill = host.kill.clone();
        tokio::spawn(async move {
            let abandoned = async {
                let _ = dropped.await;
                tokio::time::sleep(GRACE).await;
            };
            tokio::select! {
                _ = child.wait() => return,
                () = abandoned => kill(&start),
            }
            if tokio::time::timeout(GRACE, child.wait()).await.is_err() {
                let _ = child.kill().await;
            }
        });
        Ok((Self { errors, _alive: alive }, output, input))
    }

    /// The end of what it and its wrapper wrote to stderr.
    pub fn last_words(&self) -> String {
        let mut errors = self.errors.lock().unwrap_or_else(PoisonError::into_inner);
        let text = String::from_utf8_lossy(errors.make_contiguous()).into_owned();
        // The first may have lost its start, and with it what marks a secret.
        let whole = text.lines().skip(usize::from(errors.len() == KEPT_BYTES));
        let lines: Vec<_> = whole.map(str::trim).filter(|it| !it.is_empty()).collect();
        lines[lines.len().saturating_sub(8)..].join(" | ")
    }
}

async fn keep_end(mut stderr: ChildStderr, kept: Arc<Mutex<VecDeque<u8>>>) {
    let mut piece = vec![0; KEPT_BYTES];
    while let Ok(len @ 1..) = stderr.read(&mut piece).await {
        let mut kept = kept.lock().unwrap_or_else(PoisonError::into_inner);
        kept.extend(&piece[..len]);
        let surplus = kept.len().saturating_sub(KEPT_BYTES);
        kept.drain(..surplus);
    }
}
