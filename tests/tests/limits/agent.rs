//! Requests, tokens, approvals and nested runs.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixStream;

use serde_json::{Value, json};
use skillwall_lab::step::{EPERM, Step};
use skillwall_lab::{DEADLINE, Lab, eventually, policy};

use crate::{ANY_CALL, capped, capped_lab};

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

#[test]
#[ignore = "needs root"]
fn an_action_past_the_last_approval_of_all_skills_is_stopped_without_one() {
    let skills = Vec::from_iter((0..129).map(|n| format!("{{ name: s{n} }}"))).join(",");
    let text =
        policy(&["stage: egress, verdict: pending_approval"]).replace("{ name: s }", &skills);
    let lab = capped(Lab::with(&text));
    let hold = |skill: usize, ports: u16| {
        let mut probe =
            lab.probe_with(&["--skill", &format!("s{skill}"), "--run-id", &format!("r{skill}")]);
        for port in 1000..1000 + ports {
            assert_eq!(probe.attempt(Step::SendTo(([127, 0, 0, 1], port).into())), EPERM);
        }
        probe.finish();
    };
    (0..128).for_each(|skill| hold(skill, 64));
    eventually("each has a record", || lab.metric("approvals_pending") == 8192.0);
    hold(128, 1);
    let held = &lab.json(&["events", "--skill", "s128", "--verdict", "pending_approval"])[0];
    assert!(held["reason"].as_str().unwrap().contains("too many approvals"), "{held}");
    assert_eq!(lab.metric("approvals_pending"), 8192.0);
}

#[test]
#[ignore = "needs root"]
fn a_policy_past_all_that_the_api_can_define_is_refused_until_one_is_deleted() {
    let lab = capped_lab(&[ANY_CALL]);
    let developer = lab.token("developer");
    // Sixteen of them leave 16 KiB, less what their keys take.
    let create = |number: usize, kibibytes: usize| {
        let rule = json!({ "stage": "exec", "verdict": "deny", "notes": "x".repeat(1024 - 45) });
        developer.send(
            "POST policies",
            json!({ "name": format!("p{number}"), "rules": vec![rule; kibibytes] }),
        )
    };
    for number in 0..16 {
        create(number, 1023).json(201);
    }
    create(16, 17).refused(413, "16 MiB in all");
    create(16, 14).json(201);
    developer.send("DELETE policies/p0", Value::Null).ok();
    create(17, 1023).json(201);
}

#[test]
#[ignore = "needs root"]
fn a_client_that_falls_silent_is_hung_up_on() {
    let lab = capped_lab(&[ANY_CALL]);
    let head = "POST /api/v1/firewall/evaluate HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\n";
    let half_a_body = format!("{head}Authorization: Bearer {}\r\n\r\n{{", lab.token("gateway").0);
    let clients = ["", head, &half_a_body].map(|sent| {
        let mut client = TcpStream::connect("127.0.0.1:9477").unwrap();
        client.set_read_timeout(Some(DEADLINE)).unwrap();
        client.write_all(sent.as_bytes()).unwrap();
        client
    });
    for client in clients {
        let reply = std::io::read_to_string(client).unwrap();
        assert!(!reply.starts_with("HTTP/1.1 2"), "{reply}");
    }
}
