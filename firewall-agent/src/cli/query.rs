//! The commands that ask a running agent, and how their answers are shown.

use std::path::Path;

use anyhow::{Result, bail};
use clap::Subcommand;
use firewall_policy::{Cents, RequestId, RunId, SessionId, SkillName, Stage, Verdict};

use super::one_of;
use crate::control::{Client, Reply, Request};
use crate::output::{self, or_dash};
use crate::records::{Event, EventFilter, RunView, Status};

#[derive(Subcommand)]
pub enum Query {
    /// Have the agent read its policy again, as SIGHUP does
    Reload,
    /// Show what is enforced now; exit 1 if the self-test fails
    Status,
    /// Show the stored events, oldest first
    Events {
        /// Go on to show new ones as they come
        #[arg(long, short)]
        follow: bool,
        /// Only those of this skill
        #[arg(long, value_name = "NAME")]
        skill: Option<SkillName>,
        /// Only those of this run
        #[arg(long, value_name = "ID")]
        run: Option<RunId>,
        /// Only those of this session
        #[arg(long, value_name = "ID")]
        session: Option<SessionId>,
        /// Only those with this request id
        #[arg(long, value_name = "ID")]
        request_id: Option<RequestId>,
        /// Only those of this program or destination; its directory or port may be left out
        #[arg(long, value_name = "TOOL")]
        tool: Option<String>,
        /// Only those with this verdict
        #[arg(long, ignore_case = true, value_parser = one_of(Verdict::NAMES, Verdict::from_name))]
        verdict: Option<Verdict>,
        /// Only those of this stage
        #[arg(long, ignore_case = true, value_parser = one_of(Stage::NAMES, Stage::from_name))]
        stage: Option<Stage>,
    },
    /// List the active and the stored runs, oldest first
    Runs,
    /// Add to a run's spend, such as what its model calls cost
    Spend {
        /// The run's id
        run: RunId,
        /// The amount, which may have a fraction
        #[arg(allow_negative_numbers = true)]
        cents: Cents,
    },
}

impl From<Query> for Request {
    fn from(query: Query) -> Self {
        match query {
            Query::Reload => Self::Reload,
            Query::Status => Self::Status,
            Query::Events { follow, skill, run, session, request_id, tool, verdict, stage } => {
                Self::Events {
                    filter: EventFilter { skill, run, session, request_id, tool, verdict, stage },
                    follow,
                }
            }
            Query::Runs => Self::Runs,
            Query::Spend { run, cents } => Self::Spend(run, cents),
        }
    }
}

pub fn run(query: Query, socket: &Path, json: bool) -> Result<u8> {
    let mut client = Client::connect(socket)?;
    if matches!(query, Query::Events { follow: true, .. }) {
        client.set_patience(None)?;
    }
    client.send(&query.into(), &[]);
    let (mut runs, mut code) = (Vec::new(), 0);
    loop {
        match client.receive()? {
            Reply::Done => break,
            Reply::Event(event) if json => output::json(&event)?,
            Reply::Event(event) => show_event(&event)?,
            Reply::Run(run) if json => output::json(&run)?,
            Reply::Run(run) => runs.push(*run),
            Reply::Reloaded(reloaded) if json => output::json(&reloaded)?,
            Reply::Reloaded(reloaded) => {
                reloaded.warnings.iter().for_each(|it| output::note(&format!("warning: {it}")));
                output::line(&format!("reloaded: generation {}", reloaded.generation))?;
            }
            Reply::Status(status) => {
                code = u8::from(!status.ready);
                if json { output::json(&status) } else { show_status(&status) }?;
            }
            other => bail!("the agent sent an unexpected reply: {other:?}"),
        }
    }
    output::list(["RUN", "SKILL", "STARTED", "STATE", "EXIT", "CENTS"], runs, run_row)?;
    Ok(code)
}

fn run_row(run: RunView) -> [String; 6] {
    let state = if run.active { "active" } else { "ended" }.to_owned()
        + if run.restriction.is_some() { ",restricted" } else { "" };
    [
        run.run.to_string(),
        run.skill.to_string(),
        run.started.to_string(),
        state,
        or_dash(run.exit_code),
        run.spend_cents.to_string(),
    ]
}

fn show_event(event: &Event) -> Result<()> {
    let Event { time, verdict, reason, count, .. } = event;
    let (skill, run) = (or_dash(event.skill.as_ref()), or_dash(event.run.as_ref()));
    let run = event.quarters.label().unwrap_or(run);
    let repeats = if *count > 1 { format!(", {count} times") } else { String::new() };
    output::line(&format!(
        "{time}  {verdict:5}  {skill}  {run}  {}{repeats}: {reason}",
        event.attempt()
    ))
}

fn show_status(status: &Status) -> Result<()> {
    let hooks = |enforcing| {
        let hooks = status.hooks.iter().filter(|it| it.enforcing == enforcing);
        Some(hooks.map(|it| it.hook.as_str()).collect::<Vec<_>>().join(" "))
            .filter(|it| !it.is_empty())
    };
    let state =
        status.fault.as_ref().map_or("enforcing".to_owned(), |it| format!("NOT READY: {it}"));
    let mut rows = vec![
        ("state", Some(state)),
        ("agent", Some(format!("skillwall {}, pid {}", status.version, status.pid))),
        ("exec backend", Some(status.exec_backend.name().to_owned())),
        ("proven hooks", hooks(true)),
        ("failing hooks", hooks(false)),
        ("unix sockets", Some(status.unix_sockets.describe().to_owned())),
        (
            "resolvers",
            Some(status.resolvers.iter().map(ToString::to_string).collect::<Vec<_>>().join(" ")),
        ),
        ("policy path", status.policy_path.clone()),
        ("generation", Some(status.generation.to_string())),
        ("reload refused", status.reload_error.clone()),
    ];
    rows.extend(status.warnings.iter().map(|warning| ("warning", Some(warning.clone()))));
    rows.extend(status.policies.iter().map(|it| {
        let marks = [
            (it.is_default, ", the default policy"),
            (!it.enabled, ", DISABLED"),
            (it.shadow_mode, ", SHADOW MODE"),
        ];
        let marks: String =
            marks.into_iter().filter_map(|(is_set, mark)| is_set.then_some(mark)).collect();
        (
            "policy",
            Some(format!("{}: {} rules, else {}{marks}", it.name, it.rules, it.default_verdict)),
        )
    }));
    rows.extend([
        ("skills", Some(status.skills.to_string())),
        ("active runs", Some(status.runs_active.to_string())),
        ("held actions", Some(status.approvals_pending.to_string())),
        ("events lost", Some(status.events_dropped.to_string())),
        ("cgroup root", Some(status.cgroup_root.clone())),
        ("pins", Some(status.pin_dir.clone())),
        (
            "metrics",
            status.listen.map(|address| {
                format!("http{}://{address}/metrics", if status.tls { "s" } else { "" })
            }),
        ),
    ]);
    output::table(rows.into_iter().filter_map(|(name, value)| Some([name.to_owned(), value?])))
}
