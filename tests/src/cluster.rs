//! Stands in for a Kubernetes API server, for the list and the watch of pods only.

use std::fs;
use std::io::{self, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex};

use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ServerConfig, ServerConnection, StreamOwned};
use serde_json::{Value, json};

use crate::Lab;
use crate::api::read_message;

pub const NODE: &str = "node-1";
pub const TOKEN: &str = "token-of-the-service-account";
pub const ADDRESS: (&str, u16) = ("127.0.0.1", 6443);

#[derive(Default)]
struct State {
    /// Each change, with its pod. A resource version is a count of them.
    changes: Vec<(&'static str, Value)>,
    /// A watch from before this version has expired.
    compacted: usize,
    is_down: bool,
    requests: Vec<String>,
}

#[derive(Clone, Default)]
pub struct ApiServer(Arc<(Mutex<State>, Condvar)>);

impl ApiServer {
    /// Writes `cert.pem` and `kubeconfig` in the lab.
    pub fn start(lab: &Lab) -> Self {
        lab.make_certificate("IP:127.0.0.1");
        let chain = vec![CertificateDer::from_pem_file(lab.path("cert.pem")).unwrap()];
        let key = PrivateKeyDer::from_pem_file(lab.path("key.pem")).unwrap();
        let tls = Arc::new(
            ServerConfig::builder_with_provider(default_provider().into())
                .with_safe_default_protocol_versions()
                .unwrap()
                .with_no_client_auth()
                .with_single_cert(chain, key)
                .unwrap(),
        );
        let cluster = json!({ "server": "https://127.0.0.1:6443", "certificate-authority": lab.path("cert.pem") });
        let config = json!({
            "current-context": "lab",
            "clusters": [{ "name": "lab", "cluster": cluster }],
            "users": [{ "name": "lab", "user": { "token": TOKEN } }],
            "contexts": [{ "name": "lab", "context": { "cluster": "lab", "user": "lab" } }],
        });
        fs::write(lab.path("kubeconfig"), config.to_string()).unwrap();

        let (server, listener) = (Self::default(), TcpListener::bind(ADDRESS).unwrap());
        let own = server.clone();
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let (server, session) = (own.clone(), ServerConnection::new(tls.clone()).unwrap());
                stream.set_nodelay(true).unwrap();
                std::thread::spawn(move || server.answer(StreamOwned::new(session, stream)));
            }
        });
        server
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let result = change(&mut self.0.0.lock().unwrap());
        self.0.1.notify_all();
        result
    }

    fn tell(&self, kind: &'static str, pod: &Value) {
        self.change(|state| {
            let mut pod = pod.clone();
            pod["metadata"]["resourceVersion"] = (state.changes.len() + 1).to_string().into();
            state.changes.push((kind, pod));
        });
    }

    /// It has no selectors: the agent is told of every pod.
    pub fn apply(&self, pod: &Value) {
        self.tell("MODIFIED", pod);
    }

    pub fn delete(&self, pod: &Value) {
        self.tell("DELETED", pod);
    }

    /// While it is down, it hangs up on everyone.
    pub fn set_down(&self, is_down: bool) {
        self.change(|state| state.is_down = is_down);
    }

    /// Expires every watch that has not seen all changes so far.
    pub fn compact(&self) {
        self.change(|state| state.compacted = state.changes.len());
    }

    pub fn requests(&self) -> Vec<String> {
        self.change(|state| state.requests.clone())
    }

    fn answer(&self, mut stream: StreamOwned<ServerConnection, TcpStream>) -> io::Result<()> {
        let Some((head, _)) = read_message(&mut BufReader::new(&mut stream)) else { return Ok(()) };
        let mut state = self.0.0.lock().unwrap();
        let line = head.lines().next().unwrap_or_default();
        state.requests.push(line.to_owned());
        if state.is_down {
            return Ok(());
        } else if !head.contains(&format!("Bearer {TOKEN}")) {
            return stream.write_all(b"HTTP/1.1 401 No\r\nContent-Length: 0\r\n\r\n");
        }
        stream.write_all(
            b"HTTP/1.1 200 OK\r\nContent-Type: application/json\r\nConnection: close\r\n\r\n",
        )?;
        let from =
            line.split(['&', ' ']).find_map(|it| it.strip_prefix("resourceVersion=")?.parse().ok());
        match from.filter(|_| line.contains("watch=true")) {
            None => writeln!(stream, "{}", state.list())?,
            Some(seen) if seen < state.compacted => {
                let status = json!({ "kind": "Status", "apiVersion": "v1", "status": "Failure", "reason": "Expired", "code": 410 });
                writeln!(stream, "{}", json!({ "type": "ERROR", "object": status }))?;
            }
            Some(mut seen) => loop {
                for (kind, pod) in &state.changes[seen..] {
                    stream.write_all(
                        format!("{}\n", json!({ "type": kind, "object": pod })).as_bytes(),
                    )?;
                }
                seen = state.changes.len();
                state = self.0.1.wait(state).unwrap();
                if state.is_down {
                    return Ok(());
                }
            },
        }
        stream.conn.send_close_notify();
        stream.flush()
    }
}

impl State {
    fn list(&self) -> Value {
        let mut pods: Vec<&Value> = Vec::new();
        for (kind, pod) in &self.changes {
            pods.retain(|it| it["metadata"]["uid"] != pod["metadata"]["uid"]);
            pods.extend((*kind != "DELETED").then_some(pod));
        }
        let metadata = json!({ "resourceVersion": self.changes.len().to_string() });
        json!({ "apiVersion": "v1", "kind": "PodList", "metadata": metadata, "items": pods })
    }
}

/// A pod in the namespace `team`, with a new uid and the one container `main`.
pub fn pod(name: &str, skill: Option<&str>) -> Value {
    let uid = fs::read_to_string("/proc/sys/kernel/random/uuid").unwrap();
    let labels = skill.map_or(json!({}), |skill| json!({ "skillwall/skill": skill }));
    json!({
        "apiVersion": "v1",
        "kind": "Pod",
        "metadata": { "namespace": "team", "name": name, "uid": uid.trim(), "labels": labels },
        "spec": { "nodeName": NODE, "containers": [{ "name": "main" }] },
    })
}

#[derive(Clone, Copy, Debug)]
pub enum Driver {
    Systemd,
    Cgroupfs,
}

/// Where the kubelet puts a pod. `class` is `burstable` or `besteffort`, or empty for guaranteed.
pub fn cgroup_of(pod: &Value, driver: Driver, class: &str) -> String {
    let uid = pod["metadata"]["uid"].as_str().unwrap();
    match (driver, class, uid.replace('-', "_")) {
        (Driver::Cgroupfs, "", _) => format!("kubepods/pod{uid}"),
        (Driver::Cgroupfs, _, _) => format!("kubepods/{class}/pod{uid}"),
        (Driver::Systemd, "", uid) => format!("kubepods.slice/kubepods-pod{uid}.slice"),
        (Driver::Systemd, _, uid) => {
            format!("kubepods.slice/kubepods-{class}.slice/kubepods-{class}-pod{uid}.slice")
        }
    }
}

/// Gives a pod the status that the kubelet reports once its container has started.
pub fn set_running(pod: &mut Value, container: &str, id: &str) {
    let status = json!({
        "name": container, "containerID": format!("containerd://{id}"),
        "image": "i", "imageID": "", "ready": true, "restartCount": 0,
    });
    pod["status"] = json!({ "phase": "Running", "containerStatuses": [status] });
}

/// Updates a mounted ConfigMap in the kubelet's order: a new directory, then the link to it.
pub fn write_config_map(directory: &str, file: &str, text: &str) {
    let path = |name: &str| format!("{directory}/{name}");
    let earlier = fs::read_link(path("..data"));
    let version =
        format!("..{}", fs::read_to_string("/proc/sys/kernel/random/uuid").unwrap().trim());
    fs::create_dir_all(path(&version)).unwrap();
    fs::write(path(&format!("{version}/{file}")), text).unwrap();
    std::os::unix::fs::symlink(&version, path("..data_tmp")).unwrap();
    fs::rename(path("..data_tmp"), path("..data")).unwrap();
    match earlier {
        Ok(earlier) => fs::remove_dir_all(path(earlier.to_str().unwrap())).unwrap(),
        Err(_) => std::os::unix::fs::symlink(format!("..data/{file}"), path(file)).unwrap(),
    }
}
