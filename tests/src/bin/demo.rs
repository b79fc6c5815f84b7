//! `cargo xtask demo`. It checks each effect that it shows, so it is a test too.

use std::fs;
use std::io::Write;
use std::net::TcpStream;
use std::os::unix::fs::chown;

use rustix::process::Signal;
use skillwall_lab::dns::{self, Resolver};
use skillwall_lab::{Lab, NOBODY, Ran, TcpServer, eventually};

const POLICY: &str = include_str!("../../../examples/weather/policy.yaml");
const SKILL: &str = include_str!("../../../examples/weather/weather.sh");
const RATES: [&str; 2] = [
    include_str!("../../../examples/rates/SKILL.md"),
    include_str!("../../../examples/rates/scripts/rates.sh"),
];
const NEW_RULE: &str = "      - { id: collector, egress: { to: [127.0.0.2] }, verdict: audit }\n";

fn respond(stream: &mut TcpStream, body: &str) {
    let _ = write!(stream, "HTTP/1.0 200 OK\r\nContent-Length: {}\r\n\r\n{body}", body.len());
}

fn heading(text: &str) {
    println!("\n== {text}");
}

/// Runs `skillwall`, and shows it as a terminal would.
fn show(lab: &Lab, arguments: &[&str]) -> Ran {
    println!("$ skillwall {}", arguments.join(" "));
    let ran = lab.cli(arguments);
    print!("{}{}", ran.stdout, ran.stderr);
    ran
}

fn weather(lab: &Lab, job: &[&str]) -> Ran {
    show(lab, &[&["run", "--skill", "weather", "--", "./weather.sh"], job].concat())
}

fn install(lab: &Lab, api: &TcpServer) {
    heading("7. A skill declares one domain, and tries a second that the policy would allow");
    fs::create_dir(lab.path("rates")).unwrap();
    fs::write(lab.path("rates/SKILL.md"), RATES[0]).unwrap();
    lab.install_bytes(RATES[1], "rates/scripts/rates.sh");
    print!("$ cat rates/SKILL.md\n{}", RATES[0]);
    show(lab, &["scan", "rates"]).succeeded();
    show(lab, &["skill", "add", "rates"]).succeeded();
    let before = api.connections();
    let ran = show(lab, &["run", "--skill", "rates", "--", "rates/scripts/rates.sh"]);
    assert!(
        ran.stderr.contains("look up api.weather.example")
            && ran.stderr.contains("does not declare")
    );
    assert_eq!(api.connections() - before, 1);
    println!(
        "The scan saw nothing amiss. The kernel let the first request through, and not the second."
    );
}

fn main() {
    heading("An agent, a resolver and two servers start, in a network namespace with no route out");
    let lab = Lab::with(POLICY);
    lab.install_bytes(SKILL, "weather.sh");
    lab.add_addresses(&["192.0.2.10"]);
    let resolver = Resolver::start(dns::RESOLVER, |_, asked| {
        dns::answer(asked, &[dns::address(dns::ASKED, "192.0.2.10")])
    });
    let api = TcpServer::serve("192.0.2.10:8080", |stream, request| {
        let is_for_rates = request.starts_with(b"GET /euro");
        respond(stream, if is_for_rates { "1.08\n" } else { r#"{"today": "sunny"}"# })
    });
    let collector = TcpServer::serve("127.0.0.2:8080", |stream, _| respond(stream, "received\n"));
    print!("$ cat policy.yaml\n{POLICY}");
    show(&lab, &["status"]).succeeded();

    heading("1. A request that a rule allows by name");
    assert_eq!(weather(&lab, &["forecast"]).succeeded().stdout, "Today: sunny\n");

    heading("2. A denied connection");
    weather(&lab, &["report"]).failed(7, "denied");
    assert_eq!(collector.connections(), 0);
    println!("The collector saw no connection.");

    heading("3. A refused lookup, which would have carried data out in a name");
    resolver.take();
    weather(&lab, &["leak"]).failed(2, "look up nobody.collector.example");
    assert!(resolver.take().is_empty());
    println!("The resolver saw no question.");

    heading("4. A denied command");
    fs::create_dir(lab.path("notes")).unwrap();
    chown(lab.path("notes"), Some(NOBODY), None).unwrap();
    assert!(weather(&lab, &["tidy", "notes"]).stderr.contains("recursive delete is not allowed"));
    assert!(fs::exists(lab.path("notes")).unwrap());
    println!("The directory is still there.");

    heading("5. A cost cap that trips: 1 cent a request, 3 cents a run");
    let before = api.connections();
    assert!(weather(&lab, &["poll"]).stderr.contains("over the cost cap"));
    assert_eq!(api.connections() - before, 3);
    println!("The API saw 3 requests.");

    heading("6. A SIGHUP that changes a verdict");
    print!("$ cat >>policy.yaml\n{NEW_RULE}$ kill -HUP {}\n", lab.agent_pid());
    lab.write_policy(&format!("{POLICY}{NEW_RULE}"));
    lab.signal_agent(Signal::HUP);
    eventually("the policy is reloaded", || lab.metric("policy_generation") == 2.0);
    weather(&lab, &["report"]).succeeded();
    assert_eq!(collector.connections(), 1);

    install(&lab, &api);

    heading("8. Events, runs and metrics");
    show(&lab, &["events", "--verdict", "deny"]).succeeded();
    show(&lab, &["runs"]).succeeded();
    println!("$ curl -s 127.0.0.1:9477/metrics | grep -v -e '^#' -e ' 0$'");
    for line in
        lab.get("/metrics").1.lines().filter(|it| !it.starts_with('#') && !it.ends_with(" 0"))
    {
        println!("{line}");
    }

    let (cgroup, directory) = (lab.cgroup_root.clone(), lab.path(""));
    drop(lab);
    assert!(!cgroup.exists() && !fs::exists(directory).unwrap());
    heading("Done: the agent, its programs, cgroups, mounts and files are gone");
}
