//! MCP servers behind the gateway.

use serde_json::{Value, json};
use skillwall_lab::{Lab, eventually};

use crate::{ANY_CALL, capped_lab};

/// What `mcp list` says of a server, once the gateway has asked it for its tools.
fn described(lab: &Lab, name: &str, tools: &[(&str, &str)]) -> Value {
    let (probe, tools) = (lab.path("probe"), lab.write_tools(name, tools));
    lab.cli(&["mcp", "add", name, "--", &probe, "--mcp", &tools]);
    lab.mcp(&[]).tools();
    lab.json(&["mcp", "list"]).into_iter().find(|it| it["name"] == name).unwrap()
}

#[test]
#[ignore = "needs root"]
fn a_server_with_too_many_or_too_large_tools_offers_none() {
    let lab = capped_lab(&[ANY_CALL]);
    let names = Vec::from_iter((0..513).map(|n| format!("t{n}")));
    let tools = Vec::from_iter(names.iter().map(|it| (&**it, "Does its job.")));
    described(&lab, "full", &tools[..512]);
    let large = "a ".repeat(1 << 20);
    for (name, tools, cause) in [
        ("many", &tools[..], "more than 512 tools"),
        ("large", &[("t", &*large)], "larger than 2 MiB"),
    ] {
        let server = described(&lab, name, tools).to_string();
        assert!(server.contains(cause), "{server:.500}");
    }
    let offered = lab.mcp(&[]).tools();
    assert!(offered.len() == 512 && offered.iter().all(|it| it.starts_with("full.")));
}

#[test]
#[ignore = "needs root"]
fn the_last_server_and_the_longest_timeout_are_taken_and_the_next_are_refused() {
    let lab = capped_lab(&[ANY_CALL]);
    let add = |number: usize, timeout| {
        let name = format!("m{number}");
        lab.cli(&["mcp", "add", &name, "--url", "http://127.0.0.1:1/", "--timeout", timeout])
    };
    add(0, "3601s").failed(1, "1h at most");
    (0..256).for_each(|number| drop(add(number, "3600s").succeeded()));
    add(256, "1s").failed(1, "the limit is 256");
}

#[test]
#[ignore = "needs root"]
fn a_message_of_a_server_passes_up_to_its_limit_and_a_longer_one_costs_only_its_call() {
    let lab = capped_lab(&[ANY_CALL]);
    lab.add_server("m", &["large"], &[]);
    let mut client = lab.mcp(&[]);
    let mut ask =
        |bytes: usize| client.call("m.large", json!({ "bytes": bytes })).map(|it| it.len());
    // The rest of the message takes less than this.
    let within = (16 << 20) - 128;
    assert_eq!(ask(within), Ok(within));
    assert!(ask(16 << 20).is_err());
    eventually("the server answers again", || ask(2) == Ok(2));
}
