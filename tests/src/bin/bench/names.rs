//! A lookup and a TLS connection, with 10,000 names loaded.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use skillwall_lab::dns::{self, ASKED, RESOLVER, Resolver};
use skillwall_lab::{Daemon, NOBODY, Ran, eventually, policy};

use crate::fixtures::lab_with;
use crate::timing::{Contest, OURS, heading, time};

const CONNECTIONS: u32 = 20;
const USED: &str =
    "egress: { to: api.example.com }, cost: { per_action_cents: 0.01 }, verdict: allow";
/// For each line that it reads, it resolves the name and shakes hands so many times.
const CLIENT: &str = "import socket, ssl, sys
tls = ssl.create_default_context(cafile='cert.pem')
for line in sys.stdin:
    for _ in range(int(line)):
        stream = socket.create_connection(('api.example.com', 443))
        stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        tls.wrap_socket(stream, server_hostname='api.example.com').close()
    print(flush=True)";

const SERVER: &str = "import contextlib, socket, ssl
tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
tls.load_cert_chain('cert.pem', 'key.pem')
listener = socket.create_server(('', 443))
while True:
    with contextlib.suppress(OSError):
        tls.wrap_socket(listener.accept()[0], server_side=True).close()";

fn rules() -> String {
    let rule = |rule| {
        let names: Vec<_> = (0..100)
            .map(|n| format!("'{}host{n}.zone{rule}.example.com'", ["", "*."][n % 2]))
            .collect();
        format!("egress: {{ to: [{}] }}, verdict: allow", names.join(","))
    };
    policy(&(0..100).map(rule).chain([USED.to_owned()]).collect::<Vec<_>>())
}

fn round(client: &mut Child) -> Duration {
    time(|| {
        writeln!(client.stdin.as_ref().unwrap(), "{CONNECTIONS}").unwrap();
        assert_eq!(
            BufReader::new(client.stdout.as_mut().unwrap()).read_line(&mut String::new()).unwrap(),
            1
        );
    }) / CONNECTIONS
}

pub fn measure() {
    let lab = lab_with(&rules());
    Resolver::start(RESOLVER, |_, asked| {
        let is_for_ipv4 = asked.ends_with(&[0, dns::A as u8, 0, 1]);
        dns::answer(asked, &Vec::from_iter(is_for_ipv4.then(|| dns::address(ASKED, "192.0.2.1"))))
    });
    lab.make_certificate("DNS:api.example.com");
    let _server = Daemon(lab.program("python3").args(["-I", "-c", SERVER]).spawn().unwrap());
    eventually("the server listens", || TcpStream::connect("192.0.2.1:443").is_ok());
    let start = |command: &mut Command| {
        command
            .args(["-I", "-c", CLIENT])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap()
    };
    let mut bare = start(lab.program("python3").uid(NOBODY).gid(NOBODY));
    let mut guarded = start(&mut lab.command(&["run", "--skill", "s", "--", "python3"]));
    heading();
    Contest::of(101, &mut bare, [(OURS, Some(&mut guarded))], round)
        .print_ratios("A lookup and a TLS connection, 10,000 names");
    for client in [bare, guarded] {
        Ran::from(client.wait_with_output().unwrap()).succeeded();
    }
}
