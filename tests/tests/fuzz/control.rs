//! Damaged requests on the control socket.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};
use std::process::Stdio;

use serde_json::Value;
use skillwall_fuzz::Mutator;
use skillwall_lab::step::{DONE, EPERM, Step};
use skillwall_lab::{DEADLINE, Daemon, Lab, policy};

/// None names a file, and none can allow anything.
const COMMANDS: [&str; 16] = [
    "run --skill s --run-id r --session a --request-id b -- true",
    "status",
    "reload",
    "runs",
    "spend r 0.5",
    "events --skill s --verdict deny --stage exec",
    "skill list",
    "skill show s",
    "skill mode other block",
    "skill rescan other",
    "skill remove other",
    "publisher remove a",
    "mcp --run-id m --skill s",
    "approvals --all",
    "approve a-1 --for 10m",
    "token create --role member --name a",
];

/// What the real commands send first.
fn samples(lab: &Lab) -> Vec<Vec<u8>> {
    let listener = UnixListener::bind(lab.path("overheard.sock")).unwrap();
    let overhear = |words: &str| {
        let mut command = lab.command(&["--socket", &lab.path("overheard.sock")]);
        let _client = Daemon(command.args(words.split(' ')).stderr(Stdio::null()).spawn().unwrap());
        BufReader::new(listener.accept().unwrap().0).split(b'\n').next().unwrap().unwrap()
    };
    let later = [
        r#"{"start":{"fixed":[0],"is_scoped":false,"is_online":false}}"#,
        r#"{"finish":{"exit_code":0}}"#,
        r#"{"resume":{"launch":1}}"#,
        r#"{"await":"a-1"}"#,
    ];
    let later = later.map(|it| format!(r#"{{"version":1,"request":{it}}}"#).into());
    COMMANDS.map(overhear).into_iter().chain(later).collect()
}

#[test]
#[ignore = "needs root"]
fn each_damaged_request_is_answered_and_harms_nothing() {
    let skills = "{ name: s }, { name: other }, { name: bystander }";
    let lab = Lab::with(
        &policy(&["egress: { ports: 7 }, verdict: allow"]).replace("{ name: s }", skills),
    );
    let (samples, mut mutator) = (samples(&lab), Mutator::new());
    let mut probe = lab.probe_with(&["--skill", "bystander"]);
    let mut served = 0;
    for _ in 0..mutator.rounds(10_000) {
        let request = mutator.mutate_one_of(&samples);
        let mut stream = UnixStream::connect(lab.path("control.sock")).unwrap();
        stream.set_read_timeout(Some(DEADLINE)).unwrap();
        stream.write_all(&[&request[..], b"\n"].concat()).unwrap();
        stream.shutdown(Shutdown::Write).unwrap();
        let mut replies = String::new();
        let _ = stream.read_to_string(&mut replies);
        let replies: Vec<Value> =
            replies.lines().map(|it| serde_json::from_str(it).unwrap()).collect();
        let first =
            replies.first().unwrap_or_else(|| panic!("no answer to {}", request.escape_ascii()));
        served += u64::from(first.get("error").is_none());
    }
    assert!(served > 100, "only {served} requests got past the parser");
    assert!(!lab.log().contains("panicked"));
    let send = |port| Step::SendTo(([127, 0, 0, 1], port).into());
    assert_eq!([7, 9].map(|port| probe.attempt(send(port))), [DONE, EPERM]);
}
