//! Unmodified clients, against dnsmasq and a TLS server, with a search list and `ndots:5`.

use std::fs;
use std::net::TcpStream;
use std::process::{Command, Stdio};

use skillwall_lab::{Daemon, Lab, eventually, policy};

/// Prints each server name that it is asked for. It serves as a git remote too.
const SERVER: &str = "import http.server as h, socket, ssl
class Page(h.BaseHTTPRequestHandler):
    def do_GET(self):
        body = b'a' * 40 + b'\\trefs/heads/main\\n' if 'refs' in self.path else b'ref: refs/heads/main\\n' if 'HEAD' in self.path else b'hello'
        self.wfile.write(b'HTTP/1.0 200 OK\\r\\nContent-Length: %d\\r\\n\\r\\n%s' % (len(body), body))
class Server(h.socketserver.ThreadingTCPServer):
    address_family = socket.AF_INET6
tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
tls.load_cert_chain('cert.pem', 'key.pem')
tls.sni_callback = lambda _, name, __: print(name, flush=True)
server = Server(('::', 443), Page)
server.socket = tls.wrap_socket(server.socket, server_side=True, do_handshake_on_connect=False)
server.serve_forever()";

const PYTHON: &str = "import socket, ssl, sys
name = sys.argv[1]
stream = ssl.create_default_context(cafile='cert.pem').wrap_socket(socket.create_connection((name, 443)), server_hostname=name)
stream.sendall(b'GET / HTTP/1.0\\r\\n\\r\\n')
print(stream.makefile().read())";

/// By the C library, and then by c-ares.
const NODE: &str = "const host = process.argv[1], ca = require('fs').readFileSync('cert.pem');
require('https').get({ host, ca }, page => page.pipe(process.stdout));
require('dns').promises.resolve4(host).then(console.log)";

fn start(lab: &Lab, command: &mut Command, log: &str, address: &str) -> Daemon {
    let log = fs::File::create(lab.path(log)).unwrap();
    let mut daemon = Daemon(
        command.stdin(Stdio::null()).stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap(),
    );
    eventually("the server listens", || {
        assert_eq!(daemon.0.try_wait().unwrap(), None, "{command:?}");
        TcpStream::connect(address).is_ok()
    });
    daemon
}

fn start_servers(lab: &Lab) -> [Daemon; 2] {
    lab.add_addresses(&["192.0.2.1", "192.0.2.53", "2001:db8::1"]);
    lab.make_certificate("DNS:*.example.com,DNS:db");
    // So many that the answer is cut short over UDP, and asked for again over TCP.
    let many: String = (1..=120).map(|n| format!("198.51.100.{n} many.example.com\n")).collect();
    fs::write(lab.path("zone"), many + "192.0.2.1 edge.example.net evil.example.com db.svc.test\n2001:db8::1 edge.example.net\n").unwrap();
    let flags = "--no-daemon --conf-file=/dev/null --no-resolv --no-hosts --addn-hosts=zone --local=/#/ --log-queries --bind-interfaces \
        --listen-address=192.0.2.53 --cname=api.example.com,mid.example.org --cname=mid.example.org,edge.example.net";
    let flags = flags.replace("=zone", &format!("={}", lab.path("zone")));
    [
        start(lab, lab.program("dnsmasq").args(flags.split(' ')), "dns.log", "192.0.2.53:53"),
        start(lab, lab.program("python3").args(["-I", "-c", SERVER]), "tls.log", "192.0.2.1:443"),
    ]
}

#[test]
fn real_clients_reach_the_allowed_names_with_no_false_alarm_and_no_other() {
    let mut lab = Lab::default();
    let _servers = start_servers(&lab);
    fs::write(
        lab.path("resolv.conf"),
        "nameserver 192.0.2.53\nsearch dev.svc.test svc.test\noptions ndots:5 edns0\n",
    )
    .unwrap();
    fs::write(lab.path("hosts"), "127.0.0.1 localhost\n192.0.2.1 pinned.example.com\n").unwrap();
    let allowed = "egress: { to: [api.example.com, many.example.com, pinned.example.com, db.svc.test], ports: 443 }, verdict: allow";
    lab.write_policy(&policy(&[allowed]));
    lab.start(&[]);
    let busybox = lab
        .install(std::env::var("BUSYBOX").as_deref().unwrap_or("/bin/busybox").as_ref(), "busybox");
    let run =
        |script: &str, name| lab.run(&["sh", "-c", script, "sh", name, PYTHON, NODE, &busybox]);

    let curl = "curl -sS --cacert cert.pem";
    for (script, output) in [
        (&format!("{curl} -4 https://$1/ && {curl} -6 https://$1/")[..], "hellohello"),
        ("getent ahosts $1", "2001:db8::1"),
        ("python3 -I -c \"$2\" $1", "hello"),
        ("node -e \"$3\" $1", "[ '192.0.2.1' ]"),
        ("git -c http.sslCAInfo=cert.pem ls-remote https://$1/repo", "refs/heads/main"),
        ("$4 nslookup $1", "192.0.2.1"),
    ] {
        let ran = run(script, "api.example.com").succeeded();
        assert!(ran.stdout.contains(output) && !ran.stderr.contains("skillwall:"), "{ran:#?}");
        let ran = run(script, "evil.example.com");
        assert!(
            !ran.stdout.contains(output)
                && ran.stderr.contains("tried to look up evil.example.com"),
            "{ran:#?}"
        );
    }
    for name in ["pinned.example.com", "db"] {
        let ran = run(&format!("{curl} https://$1/"), name).succeeded();
        assert_eq!((ran.stdout.as_str(), ran.stderr.as_str()), ("hello", ""));
    }
    let last = format!("getent ahostsv4 $1 | grep -c STREAM; {curl} https://198.51.100.120/");
    let ran = run(&last, "many.example.com");
    assert!(ran.stdout == "120\n" && !ran.stderr.contains("skillwall:"), "{ran:#?}");

    let fronted = format!("{curl} --connect-to ::api.example.com: https://$1/");
    run(&fronted, "evil.example.com").failed(35, "evil.example.com at ");
    let embedded = [
        "run",
        "--allow",
        "api.example.com:443",
        "--",
        "sh",
        "-c",
        &format!("{curl} https://api.example.com/ https://evil.example.com/"),
    ];
    assert_eq!(lab.cli(&embedded).failed(6, "pass --allow evil.example.com,").stdout, "hello");
    for log in ["dns.log", "tls.log"].map(|name| fs::read_to_string(lab.path(name)).unwrap()) {
        assert!(log.contains("api.example.com") && !log.contains("evil"), "{log}");
    }
}
