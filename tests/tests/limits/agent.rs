//! Requests, tokens, grants and nested runs.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use serde_json::{Value, json};
use skillwall_lab::step::{EPERM, Step};

use crate::{ANY_CALL, capped_lab};

/// The limit, the status past it, and what gives the status of a request with so much.
type Edge<'a> = (usize, u16, &'a dyn Fn(usize) -> u16);

#[test]
#[ignore = "needs root"]
fn a_request_passes_at_each_limit_and_is_refused_just_past_it() {
    let lab = capped_lab(&[ANY_CALL]);
    let (gateway, member) = (lab.token("gateway"), lab.token("member"));
    let status = |route: &str, body: Value| {
        gateway.send(&format!("POST /api/v1/firewall/{route}"), body).status
    };
    let padded = |n: usize| {
        let body =
            format!("{:n$}", json!({ "tool": "a" }).to_string(), n = 100) + &" ".repeat(n - 100);
        gateway.send_bytes("POST /api/v1/firewall/evaluate", body.as_bytes()).status
    };
    let edges: [Edge<'_>; 5] = [
        (1 << 20, 413, &padded),
        (256, 400, &|n| status("evaluate", json!({ "tool": "a".repeat(n) }))),
        (256, 400, &|n| status("evaluate", json!({ "tool": "a", "active_skills": vec!["s"; n] }))),
        (256, 400, &|n| {
            status("evaluate_plan", json!({ "steps": vec![json!({ "tool": "a" }); n] }))
        }),
        (500, 400, &|n| member.send(&format!("GET policies?limit={n}"), Value::Null).status),
    ];
    for (index, (limit, refusal, ask)) in edges.into_iter().enumerate() {
        assert_eq!([ask(limit), ask(limit + 1)], [200, refusal], "edge {index}");
    }

    lab.cli(&["snooze", "--for", "2592000s"]).succeeded();
    lab.cli(&["snooze", "--for", "2592001s"]).failed(1, "30 days");

    let mut endless = UnixStream::connect(lab.path("control.sock")).unwrap();
    let (_, mut reply) = (endless.write_all(&vec![b' '; 64 << 20]), String::new());
    let _ = endless.read_to_string(&mut reply);
    assert!(reply.contains("longer than"), "{reply}");
}

#[test]
#[ignore = "needs root"]
fn the_last_token_is_made_and_the_next_is_refused() {
    let lab = capped_lab(&[ANY_CALL]);
    let tokens: Vec<_> = (0..1024).map(|_| lab.token("member")).collect();
    lab.cli(&["token", "create", "--role", "member"]).failed(1, "1024");
    tokens[0].get("presets");
}

#[test]
#[ignore = "needs root"]
fn the_last_nested_run_starts_and_the_next_is_refused() {
    let lab = capped_lab(&[ANY_CALL]);
    let inner = format!("{} run --skill s --", lab.path("skillwall"));
    let nested =
        |depth| lab.run(&["sh", "-c", &format!("{} true", vec![&*inner; depth].join(" "))]);
    nested(3).succeeded();
    nested(4).failed(125, "4 deep");

    let script = format!(
        "for n in $(seq 64); do {inner} sh -c \"touch started$n; exec sleep 1000\" & \
         until [ -e started$n ]; do kill -0 $! || exit 1; sleep 0.01; done; done; {inner} true"
    );
    lab.run(&["sh", "-c", &script]).failed(125, "only 64 nested");
}

#[test]
#[ignore = "needs root"]
fn an_approval_that_finds_no_room_in_the_kernel_lets_nothing_through() {
    let lab = capped_lab(&["stage: egress, verdict: pending_approval"]);
    let (mut probe, send) = (lab.probe(), Step::SendTo("127.0.0.1:9".parse().unwrap()));
    assert_eq!(probe.attempt(send.clone()), EPERM);
    let id = lab.held();
    lab.map("GRANTS").fill();
    lab.cli(&["approve", &id]).failed(1, "kernel");
    assert_eq!(probe.attempt(send), EPERM);
}
