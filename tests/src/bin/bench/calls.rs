//! Tool calls: the evaluator alone, `evaluate` over HTTP, and what the MCP gateway adds.

use std::hint::black_box;
use std::io::{BufReader, Write};
use std::net::TcpStream;

use firewall_policy::{Cents, SkillName, Source, Stage, ToolCall, load};
use serde_json::{Value, json};
use skillwall_lab::api::read_message;
use skillwall_lab::mcp::Client;
use skillwall_lab::{Lab, policy};

use crate::timing::{Contest, Sample, heading, time};

const CONNECTIONS: u32 = 8;
const REQUESTS_EACH: u32 = 5000;

/// 1,000 rules with each form of glob. One in ten is for any tool, and so has its clause tried.
fn rules() -> String {
    let rule = |n: u32| {
        let glob = match n % 10 {
            0 => "*".to_owned(),
            1..=3 => format!("server{n}.*"),
            4 | 5 => format!("*.verb{n}"),
            6 => format!("*.part{n}.*"),
            _ => format!("server.tool{n}"),
        };
        format!(
            "tool_name_glob: '{glob}', args_match: {{ clauses: [{{ path: $.command, op: regex, value: '^never{n} ' }}] }}, verdict: deny"
        )
    };
    let last =
        "priority: 200, tool_name_glob: '*', cost: { per_action_cents: 0.01 }, verdict: allow";
    policy(&(0..998).map(rule).chain([last.to_owned()]).collect::<Vec<_>>())
}

fn arguments() -> Value {
    json!({ "command": "git status --short", "directory": "/srv/project", "timeout": 30 })
}

/// One connection that stays open.
fn poster(token: &str, path: &str, body: &Value) -> impl FnMut() + use<> {
    let body = body.to_string();
    let request = format!(
        "POST /api/v1/firewall/{path} HTTP/1.1\r\nHost: lab\r\nAuthorization: Bearer {token}\r\nContent-Type: application/json\r\n\
         Accept: application/json, text/event-stream\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    );
    let mut stream = BufReader::new(TcpStream::connect("127.0.0.1:9477").unwrap());
    move || {
        stream.get_mut().write_all(request.as_bytes()).unwrap();
        let (head, body) = read_message(&mut stream).unwrap();
        assert!(
            head.starts_with("HTTP/1.1 200")
                && !String::from_utf8_lossy(&body).contains("\"isError\":true")
        );
    }
}

pub fn measure() {
    let lab = Lab::with(&rules());
    Sample::heading();
    let config =
        load(&[Source { name: String::new(), bytes: rules().into() }], &()).unwrap().config;
    let call = ToolCall { arguments: arguments(), ..ToolCall::bare(Stage::Mcp, "server.tool7") };
    let judge = || {
        config.judge_call(
            config.policies.first(),
            SkillName::unowned(),
            Cents::default(),
            black_box(&call),
        )
    };
    Sample::of(101, || {
        time(|| (0..1000).for_each(|_| assert!(judge().decision.verdict.passes()))) / 1000
    })
    .print("The verdict on a call, by the last of 1,000 rules");

    let (token, lost) = (lab.token("gateway").0, lab.metric("events_dropped_total"));
    lab.add_server("server", &["echo"], &[]);
    let mut direct = Client::start(lab.program(&lab.path("probe")).args(["--mcp", "server.tools"]));
    let mut client = lab.mcp(&[]);
    let message = json!({ "jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": { "name": "server.echo", "arguments": arguments() } });
    let bare: &mut dyn FnMut() = &mut || drop(direct.call("echo", arguments()).unwrap());
    let gateways: [(_, Option<&mut dyn FnMut()>); 2] = [
        (
            "the gateway, on stdio",
            Some(&mut || drop(client.call("server.echo", arguments()).unwrap())),
        ),
        ("the gateway, over HTTP", Some(&mut poster(&token, "mcp", &message))),
    ];
    println!();
    heading();
    Contest::of(5001, bare, gateways, |call| time(call)).print_differences("An MCP call");

    lab.cli(&["mcp", "remove", "server"]).succeeded();
    let body =
        json!({ "tool": call.tool, "arguments": call.arguments, "skill": "s", "run_id": "calls" });
    let load = || {
        let mut post = poster(&token, "evaluate", &body);
        (0..REQUESTS_EACH).for_each(|_| post());
    };
    let round = |_| {
        time(|| std::thread::scope(|scope| (0..CONNECTIONS).for_each(|_| drop(scope.spawn(load)))))
    };
    let mut rates: Vec<_> = (0..5)
        .map(round)
        .map(|it| f64::from(CONNECTIONS * REQUESTS_EACH) / it.as_secs_f64())
        .collect();
    rates.sort_by(f64::total_cmp);
    let lost = lab.metric("events_dropped_total") - lost;
    println!(
        "\n`evaluate`, on {CONNECTIONS} connections: {:.0} a second ({:.0} to {:.0}), with {lost} events lost.",
        rates[2], rates[1], rates[3]
    );
}
