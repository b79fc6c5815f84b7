//! The records of held actions, their answers, and the webhook.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::time::SystemTime;

use aws_lc_rs::hmac;
use rustix::process::Signal;
use serde_json::{Value, json};
use skillwall_lab::api::{Response, read_message, request};
use skillwall_lab::step::{DONE, EPERM, Step};
use skillwall_lab::{DEADLINE, Daemon, Lab, MEMBER, Ran, Sink, TcpServer, dns, eventually, policy};

const HOLD: &str = "id: ask, stage: egress, verdict: pending_approval";
const SECRET: &str = "not-a-secret-but-long-enough";

fn send_to(port: u16) -> Step {
    Step::SendTo(([127, 0, 0, 1], port).into())
}

#[test]
fn the_first_decision_wins_and_every_record_survives_a_restart() {
    let mut lab = Lab::with(&policy(&[HOLD]));
    let mut probe = lab.probe_with(&["--skill", "s", "--run-id", "r"]);
    assert_eq!(probe.perform(Step::Repeat(500, send_to(80).into())), 0);
    let id = lab.held();
    let record = lab.approval(&id);
    assert_eq!(
        ["state", "skill", "run", "action", "rule", "rule_changed"].map(|key| record[key].clone()),
        [
            json!("pending"),
            json!("s"),
            json!("r"),
            json!("connect to 127.0.0.1:80 (udp)"),
            json!("ask"),
            json!(false)
        ]
    );
    assert_eq!(lab.metric("approvals_pending"), 1.0);

    lab.reload(&format!(
        "\n\n{}",
        policy(&["id: new, priority: 1, egress: { ports: 1 }, verdict: deny", HOLD])
    ));
    assert_eq!(lab.approval(&id)["rule_changed"], false, "it has only moved");
    lab.reload(&policy(&["id: ask, egress: { ports: 1-999 }, verdict: pending_approval"]));
    lab.stop_agent(Signal::KILL);
    lab.start(&[]);
    assert_eq!(lab.approval(&id)["rule_changed"], true);

    let verbs = ["approve", "reject"].repeat(4);
    let racers = verbs.iter().map(|verb| {
        lab.command(&[verb, &id]).stderr(Stdio::null()).stdout(Stdio::null()).spawn().unwrap()
    });
    let results: Vec<_> =
        racers.collect::<Vec<_>>().iter_mut().map(|it| it.wait().unwrap().success()).collect();
    let winners: Vec<_> = verbs.iter().zip(results).filter(|it| it.1).map(|it| *it.0).collect();
    assert_eq!(winners.len(), 1);
    lab.stop_agent(Signal::KILL);
    lab.start(&[]);
    let state = if winners[0] == "approve" { "approved" } else { "rejected" };
    lab.cli(&["approve", &id]).failed(1, &format!("already {state}"));
    assert_eq!(probe.attempt(send_to(80)) == DONE, state == "approved");
    lab.stop_agent(Signal::KILL);
    lab.start(&[]);
    assert_eq!(probe.attempt(send_to(80)), EPERM, "a restart gives no second use");
    lab.cli(&["approve", "a-0"]).failed(1, "no approval has the id");
}

#[test]
fn an_expiry_fails_the_connection_and_a_retry_asks_anew() {
    let lab =
        Lab::with(&format!("settings: {{ approval_timeout_seconds: 1 }}\n{}", policy(&[HOLD])));
    let (mut probe, server) = (lab.probe(), TcpServer::echo("127.0.0.1:80"));
    for _ in 0..2 {
        assert_eq!(probe.attempt(Step::Connect(server.address)), Err(libc::ECONNRESET));
    }
    let records = lab.json(&["approvals", "--all"]);
    assert_eq!(records.iter().map(|it| &it["state"]).collect::<Vec<_>>(), ["expired"; 2]);
    lab.cli(&["approve", records[0]["id"].as_str().unwrap()]).failed(1, "already expired");
    assert_eq!(server.connections(), 0);
}

#[test]
fn racing_connections_share_a_record_and_one_of_them_gets_the_grant() {
    let lab = Lab::with(&policy(&[HOLD]));
    let (mut probe, server) = (lab.probe(), TcpServer::echo("127.0.0.1:80"));
    probe.begin(Step::Race { to: server.address, processes: 8, each: 1 });
    eventually("all are held", || lab.decisions("egress", "pending_approval") == 8);
    lab.approve(&[]);
    lab.cli(&["reject", &lab.held()]).succeeded();
    assert_eq!((probe.outcome(), server.connections()), (Ok(1), 1));
}

#[test]
fn run_and_for_widen_an_approval_and_no_further() {
    let lab = Lab::with(&policy(&[HOLD]).replace("{ name: s }", "{ name: s }, { name: t }"));
    let [mut first, mut second, mut stranger] =
        ["s", "s", "t"].map(|skill| lab.probe_with(&["--skill", skill]));
    let thrice = |port| Step::Repeat(3, send_to(port).into());
    assert_eq!(first.attempt(send_to(80)), EPERM);
    lab.approve(&["--run"]);
    assert_eq!([first.perform(thrice(80)), second.perform(thrice(80))], [3, 0]);
    lab.approve(&["--for", "1h"]);
    assert_eq!([lab.probe().perform(thrice(80)), stranger.perform(thrice(80))], [3, 0]);

    let id = lab.held();
    lab.cli(&["approve", &id, "--for", "31d"]).failed(1, "30 days at most");
    lab.cli(&["approve", &id, "--for", "10"]).failed(2, "with its unit");
    lab.approve(&["--for", "1s"]);
    lab.signal_agent(Signal::STOP);
    eventually("the kernel ends it unaided", || stranger.attempt(send_to(80)) == EPERM);
    lab.signal_agent(Signal::CONT);
}

#[test]
fn a_held_command_passes_once_on_a_retry_in_a_new_run() {
    let lab = Lab::with(&policy(&["exec: { path: touch }, verdict: pending_approval"]));
    let marker = lab.path("marker");
    for command in [&["touch", &marker][..], &["sh", "-c", "touch marker; exit $?"]] {
        for _ in 0..2 {
            assert_ne!(lab.run(command).code, 0);
        }
        assert!(!std::fs::exists(&marker).unwrap());
        let id = lab.approve(&[]);
        lab.run(command).succeeded();
        std::fs::remove_file(&marker).unwrap();
        assert_ne!(lab.run(command).code, 0);
        assert!(lab.approval(&id)["used"].is_string());
        assert!(lab.json(&["events", "--verdict", "allow"]).iter().any(|it| it["approval"] == *id));
        lab.cli(&["reject", &lab.held()]).succeeded();
    }
}

#[test]
fn a_waiting_launch_runs_when_it_is_approved() {
    let mut lab = Lab::with(&policy(&[HOLD]));
    let wait = |lab: &Lab, user| {
        let mut command = lab.command_as(
            user,
            &["run", "--wait", "--skill", "new", "--", "sh", "-c", "/bin/echo ran; exit 7"],
        );
        command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
    };
    let waiting = wait(&lab, MEMBER);
    let id = lab.held();
    Ran::of(&mut lab.command_as(MEMBER, &["approve", &id])).failed(1, "only root");
    eventually("the held launch has ended", || lab.json(&["runs"])[0]["exit_code"] == 75);
    lab.stop_agent(Signal::KILL);
    lab.start(&[]);
    lab.approve(&[]);
    assert_eq!(Ran::from(waiting.wait_with_output().unwrap()).failed(7, &id).stdout, "ran\n");

    let waiting = wait(&lab, 0);
    let id = lab.held();
    lab.cli(&["reject", &id]).succeeded();
    assert_eq!(
        Ran::from(waiting.wait_with_output().unwrap()).failed(126, "is rejected").stdout,
        ""
    );
    lab.cli(&["run", "--skill", "new", "--approval", &id, "--", "true"])
        .failed(126, "was rejected");

    let mut waiting = wait(&lab, 0);
    let mut lines = BufReader::new(waiting.stderr.take().unwrap()).lines();
    assert!(lines.any(|it| it.unwrap().contains("waiting for")));
    rustix::process::kill_process(rustix::process::Pid::from_child(&waiting), Signal::TERM)
        .unwrap();
    assert_eq!(waiting.wait().unwrap().code(), None, "a signal ends the wait");
}

#[test]
fn the_approval_of_a_launch_is_for_its_skill_command_and_files() {
    let lab = Lab::with(&policy(&[HOLD]));
    lab.add_skill("q", "", &["--mode", "quarantine"]);
    let launch = |skill, id: &str, command| {
        lab.cli(&["run", "--skill", skill, "--approval", id, "--", command])
    };
    lab.cli(&["run", "--skill", "q", "--", "true"]).failed(75, "quarantine");
    let id = lab.approve(&["--for", "1h"]);
    launch("s", &id, "true").failed(126, "is for another skill");
    launch("q", &id, "false").failed(75, "held for approval");
    for _ in 0..2 {
        launch("q", &id, "true").succeeded();
    }
    lab.write_skill("q", "description: edited");
    launch("q", &id, "true").failed(126, "before the skill's files changed");
    lab.cli(&["skill", "remove", "q"]).succeeded();
    assert_eq!(lab.json(&["approvals"]).len(), 0);
}

#[test]
fn one_skill_cannot_crowd_out_the_approvals_of_another() {
    let lab = Lab::with(&policy(&[HOLD]).replace("{ name: s }", "{ name: s }, { name: t }"));
    let (mut probe, server) = (lab.probe(), TcpServer::echo("127.0.0.1:80"));
    for port in 1000..1100 {
        assert_eq!(probe.attempt(send_to(port)), EPERM);
    }
    assert_eq!(probe.attempt(Step::Connect(server.address)), Err(libc::ECONNRESET));
    let mut other = lab.probe_with(&["--skill", "t"]);
    assert_eq!(other.attempt(send_to(80)), EPERM);
    eventually("it has its record", || lab.json(&["approvals"]).len() == 65);
    assert!(
        lab.json(&["events", "--tool", "127.0.0.1:80"])[0]["reason"]
            .as_str()
            .unwrap()
            .contains("too many approvals")
    );
}

#[test]
fn while_the_store_cannot_be_written_the_action_stays_held() {
    let mut lab = Lab::default();
    std::fs::create_dir(lab.path("state")).unwrap();
    Ran::of(Command::new("mount").args([
        "-t",
        "tmpfs",
        "-o",
        "size=4m",
        "state",
        &lab.path("state"),
    ]))
    .succeeded();
    lab.write_policy(&policy(&[HOLD]));
    lab.start(&[]);
    let (mut probe, sink, server) =
        (lab.probe(), Sink::new("127.0.0.1:80"), TcpServer::echo("127.0.0.1:80"));
    assert_eq!(probe.attempt(send_to(80)), EPERM);
    let id = lab.held();

    let filler = lab.path("state/filler");
    std::fs::write(&filler, vec![0; 4 << 20]).unwrap_err();
    lab.cli(&["approve", &id]).failed(1, "cannot write to the state directory");
    assert_eq!((probe.attempt(send_to(80)), sink.take()), (EPERM, 0));
    probe.begin(Step::Connect(server.address));
    eventually("it cannot be recorded", || lab.log().contains("a held action has no approval"));
    assert_eq!((lab.held(), server.connections()), (id.clone(), 0));

    std::fs::remove_file(filler).unwrap();
    lab.cli(&["reject", &id]).succeeded();
    lab.approve(&[]);
    assert_eq!(probe.outcome(), DONE);
}

fn signature(message: &str) -> String {
    let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, SECRET.as_bytes()), message.as_bytes());
    tag.as_ref().iter().fold("sha256=".to_owned(), |text, byte| format!("{text}{byte:02x}"))
}

fn call_back(id: &str, time: u64, body: &str, signature: &str) -> Response {
    let headers =
        format!("X-Skillwall-Timestamp: {time}\r\nX-Skillwall-Signature: {signature}\r\n");
    request(&format!("POST /api/v1/firewall/approvals/{id}/callback"), &headers, body.as_bytes())
}

/// It leaves its first request unanswered, and fails the second. Gives the head and the body of each.
fn unreliable_webhook() -> mpsc::Receiver<(String, String)> {
    let (listener, (sender, requests)) =
        (TcpListener::bind("127.0.0.1:8080").unwrap(), mpsc::channel());
    std::thread::spawn(move || {
        let mut kept = Vec::new();
        for (mut stream, answer) in listener.incoming().flatten().zip([
            "",
            "HTTP/1.0 500 No\r\n\r\n",
            "HTTP/1.0 204 OK\r\n\r\n",
        ]) {
            let (head, body) = read_message(&mut BufReader::new(&stream)).unwrap();
            stream.write_all(answer.as_bytes()).unwrap();
            sender.send((head, String::from_utf8(body).unwrap())).unwrap();
            kept.push(stream);
        }
    });
    requests
}

fn header<'a>(head: &'a str, name: &str) -> &'a str {
    head.lines().find_map(|line| line.strip_prefix(&format!("{name}: "))).unwrap()
}

#[test]
fn the_webhook_is_told_until_it_listens_and_only_its_signature_answers() {
    let hook = format!(
        "approval_webhook: {{ url: 'http://127.0.0.1:8080/hidden-path', secret: {SECRET} }}"
    );
    let lab = Lab::with(&format!("settings: {{ {hook} }}\n{}", policy(&[HOLD])));
    let (requests, server, mut probe) =
        (unreliable_webhook(), TcpServer::echo("127.0.0.1:80"), lab.probe());
    probe.begin(Step::Connect(server.address));
    let id = lab.held();
    let [_, _, (head, notice)] = [(); 3].map(|()| requests.recv_timeout(DEADLINE).unwrap());
    let (sent, signed) =
        (header(&head, "x-skillwall-timestamp"), header(&head, "x-skillwall-signature"));
    assert!(head.starts_with("POST /hidden-path "));
    assert_eq!(signed, signature(&format!("notice {id}\n{sent}\n{notice}")));
    assert_eq!(serde_json::from_str::<Value>(&notice).unwrap()["approval"]["id"], *id);

    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let (yes, no) = (r#"{"decision":"approved"}"#, r#"{"decision":"rejected"}"#);
    let sign = |id: &str, time, body| signature(&format!("{id}\n{time}\n{body}"));
    for wrong in [String::new(), sign(&id, now, no), sign("a-1", now, yes), sign(&id, now - 1, yes)]
    {
        call_back(&id, now, yes, &wrong).refused(401, "missing or wrong");
    }
    call_back(&id, sent.parse().unwrap(), &notice, signed).refused(401, "missing or wrong");
    for time in [now - 3600, now + 3600] {
        call_back(&id, time, yes, &sign(&id, time, yes)).refused(401, "more than 5 minutes");
    }
    assert_eq!(server.connections(), 0);
    assert_eq!(call_back(&id, now, yes, &sign(&id, now, yes)).ok()["decided_by"], "webhook");
    assert_eq!(probe.outcome(), DONE);

    assert_eq!(probe.attempt(send_to(80)), EPERM);
    call_back(&id, now, yes, &sign(&id, now, yes)).refused(409, "already approved");
    call_back(&lab.held(), now, yes, &sign(&id, now, yes)).refused(401, "missing or wrong");
    let shown = lab.log() + &lab.cli(&["settings"]).stdout;
    assert!(
        shown.contains("did not answer in time")
            && !shown.contains("hidden-path")
            && !shown.contains(SECRET)
    );
}

#[test]
fn an_https_webhook_must_be_trusted_and_the_documented_callback_works() {
    let mut lab = Lab::default();
    lab.make_certificate("IP:127.0.0.1");
    std::fs::rename(lab.path("cert.pem"), lab.path("server.pem")).unwrap();
    std::fs::rename(lab.path("key.pem"), lab.path("server.key")).unwrap();
    lab.make_certificate("IP:127.0.0.1");
    std::fs::write(lab.path("secret"), format!("\u{feff}{SECRET}\r\n")).unwrap();
    let hook = format!("url: 'https://127.0.0.1:8443/', secret_file: {}", lab.path("secret"));
    lab.write_policy(&format!(
        "settings: {{ approval_webhook: {{ {hook} }} }}\n{}",
        policy(&[HOLD])
    ));
    lab.start(&[]);
    let mut server = lab.program("openssl");
    server.args("s_server -accept 127.0.0.1:8443 -cert server.pem -key server.key".split(' '));
    let heard = std::fs::File::create(lab.path("heard")).unwrap();
    let _server = Daemon(server.stdin(Stdio::piped()).stdout(heard).spawn().unwrap());
    let is_told =
        || std::fs::read_to_string(lab.path("heard")).unwrap().contains("approval.pending");

    let mut probe = lab.probe();
    assert_eq!(probe.attempt(send_to(80)), EPERM);
    eventually("the certificate is refused", || lab.log().contains("invalid peer certificate"));
    assert!(!is_told());
    std::fs::copy(lab.path("server.pem"), lab.path("cert.pem")).unwrap();
    eventually("the webhook is told", is_told);

    let script = include_str!("../../docs/approvals.md").rsplit("```sh").next().unwrap();
    let mut shell = lab.program("sh");
    shell.args(["-c", script.split("```").next().unwrap()]);
    Ran::of(shell.env("id", lab.held()).env("secret", SECRET)).succeeded();
    assert_eq!(probe.attempt(send_to(80)), DONE);
}

#[test]
fn a_later_quarantine_takes_back_what_was_approved() {
    let lab = Lab::with(&policy(&[HOLD]));
    let (mut probe, sink) = (lab.probe(), Sink::new("127.0.0.1:80"));
    assert_eq!(probe.attempt(send_to(80)), EPERM);
    lab.approve(&["--for", "1h"]);
    assert_eq!(probe.attempt(send_to(80)), DONE);
    lab.cli(&["skill", "mode", "s", "quarantine"]).succeeded();
    assert_eq!((probe.attempt(send_to(80)), sink.take()), (EPERM, 1));
}

#[test]
fn an_approved_lookup_passes_both_of_its_questions() {
    let lab = Lab::with(&policy(&["stage: egress, verdict: allow"]));
    let (mut probe, resolver) = (lab.probe(), Sink::new("127.0.0.53:53"));
    lab.cli(&["skill", "mode", "s", "quarantine"]).succeeded();
    let socket = probe.perform(Step::Bind("127.0.0.1:0".parse().unwrap()));
    probe.attempt(Step::Reconnect(socket, resolver.address)).unwrap();
    let mut ask = |kind| probe.attempt(Step::Write(socket, dns::question("example.com", kind)));
    assert_eq!(ask(1), EPERM);
    lab.approve(&[]);
    assert!(ask(1).is_ok() && ask(28).is_ok());
    assert_eq!(resolver.take(), 2);
}
