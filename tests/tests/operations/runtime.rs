//! Does a kubelet's part: from a container in a manifest to one that runc runs. The node's cgroup
//! mount is the lab's scratch parent, and every pod has the lab's network.

use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};
use skillwall_lab::cluster::{ADDRESS, NODE, TOKEN};
use skillwall_lab::{Lab, Ran};

use crate::package;

pub struct Image {
    pub root: String,
    pub entrypoint: Vec<Value>,
    pub env: Vec<Value>,
}

impl Image {
    /// The one that `cargo xtask package` built.
    pub fn unpack(lab: &Lab) -> Self {
        let buildah = |arguments: &[&str]| {
            let mut command = lab.program("buildah");
            command.args([
                "--storage-driver",
                "vfs",
                "--root",
                &lab.path("images"),
                "--runroot",
                &lab.path("images-run"),
            ]);
            Ran::of(command.env("TMPDIR", lab.path("")).args(arguments))
                .succeeded()
                .stdout
                .trim()
                .to_owned()
        };
        let name = buildah(&[
            "from",
            "--quiet",
            &format!("oci-archive:{}", package("-image.tar").display()),
        ]);
        let about: Value = serde_json::from_str(&buildah(&["inspect", &name])).unwrap();
        let config = &about["OCIv1"]["config"];
        Self {
            root: buildah(&["mount", &name]),
            entrypoint: list(&config["Entrypoint"]),
            env: list(&config["Env"]),
        }
    }
}

pub fn list(value: &Value) -> Vec<Value> {
    value.as_array().cloned().unwrap_or_default()
}

pub fn bind(source: &str, destination: &str, is_read_only: bool) -> Value {
    json!({ "source": source, "destination": destination, "options": ["rbind", if is_read_only { "ro" } else { "rw" }] })
}

/// Where a volume is on this node. An empty directory is new for each container.
fn source_of(lab: &Lab, volume: &Value, id: &str) -> String {
    let source = match volume["hostPath"]["path"].as_str() {
        Some(path @ "/sys/fs/cgroup") => return path.to_owned(),
        Some(path) => lab.path(&format!("node{path}")),
        None if volume["configMap"].is_object() => lab.path("config-map"),
        None => lab.path(&format!("{id}/{}", volume["name"].as_str().unwrap())),
    };
    fs::create_dir_all(&source).unwrap();
    source
}

/// The OCI configuration of `container` in the pod with the spec `pod`.
pub fn configuration(
    lab: &Lab,
    pod: &Value,
    container: &Value,
    image: &Image,
    cgroup: &str,
) -> Value {
    let (id, security) = (cgroup.rsplit('/').next().unwrap(), &container["securityContext"]);
    assert_eq!(security["capabilities"]["drop"], json!(["ALL"]));
    let capabilities: Vec<_> = list(&security["capabilities"]["add"])
        .iter()
        .map(|it| format!("CAP_{}", it.as_str().unwrap()))
        .collect();
    let user = [security, &pod["securityContext"]]
        .iter()
        .find_map(|it| it["runAsUser"].as_str()?.parse::<u32>().ok());

    let mut mounts = vec![
        json!({ "type": "proc", "source": "proc", "destination": "/proc" }),
        json!({ "type": "tmpfs", "source": "tmpfs", "destination": "/dev" }),
        json!({ "type": "devpts", "source": "devpts", "destination": "/dev/pts", "options": ["newinstance"] }),
        json!({ "type": "sysfs", "source": "sysfs", "destination": "/sys", "options": ["ro"] }),
        json!({ "type": "cgroup", "source": "cgroup", "destination": "/sys/fs/cgroup", "options": ["ro"] }),
        bind(&lab.path("resolv.conf"), "/etc/resolv.conf", true),
    ];
    for mount in list(&container["volumeMounts"]) {
        let volume =
            list(&pod["volumes"]).into_iter().find(|it| it["name"] == mount["name"]).unwrap();
        mounts.push(bind(
            &source_of(lab, &volume, id),
            mount["mountPath"].as_str().unwrap(),
            mount["readOnly"] == "true",
        ));
    }
    if pod["automountServiceAccountToken"] != "false" {
        let account = lab.path("account");
        fs::create_dir_all(&account).unwrap();
        fs::copy(lab.path("cert.pem"), format!("{account}/ca.crt")).unwrap();
        fs::write(format!("{account}/token"), TOKEN).unwrap();
        fs::write(format!("{account}/namespace"), "skillwall").unwrap();
        mounts.push(bind(&account, "/var/run/secrets/kubernetes.io/serviceaccount", true));
    }

    let mut env = image.env.clone();
    env.push(format!("KUBERNETES_SERVICE_HOST={}", ADDRESS.0).into());
    env.push(format!("KUBERNETES_SERVICE_PORT={}", ADDRESS.1).into());
    for variable in list(&container["env"]) {
        assert_eq!(variable["valueFrom"]["fieldRef"]["fieldPath"], "spec.nodeName");
        env.push(format!("{}={NODE}", variable["name"].as_str().unwrap()).into());
    }
    let namespaces = ["mount", "ipc", "uts", "cgroup"]
        .into_iter()
        .chain((pod["hostPID"] != "true").then_some("pid"));
    json!({
        "ociVersion": "1.0.2",
        "root": { "path": image.root, "readonly": security["readOnlyRootFilesystem"] == "true" },
        "mounts": mounts,
        "process": {
            "args": ([image.entrypoint.clone(), list(&container["args"])].concat()),
            "env": env,
            "cwd": "/",
            "user": { "uid": user.unwrap(), "gid": 0 },
            "noNewPrivileges": security["allowPrivilegeEscalation"] == "false",
            "capabilities": { "bounding": capabilities, "effective": capabilities, "permitted": capabilities },
        },
        "linux": {
            "cgroupsPath": format!("/{cgroup}"),
            "namespaces": namespaces.map(|it| json!({ "type": it })).collect::<Vec<_>>(),
            "readonlyPaths": ["/proc/sys"],
        },
    })
}

/// runc, for which the scratch parent is all the cgroups that there are. It ignores further arguments.
pub fn runc(lab: &Lab, arguments: &str) -> Command {
    let mut command = lab.program("unshare");
    let script = format!(
        "mount --bind {} /sys/fs/cgroup && exec runc --root {} {arguments}",
        lab.cgroup("").display(),
        lab.path("runc")
    );
    command.args(["--mount", "sh", "-c", &script]);
    command
}

/// Runs in the foreground, with the container's stdio as its own.
pub fn run(lab: &Lab, configuration: &Value) -> Command {
    let cgroup = Path::new(configuration["linux"]["cgroupsPath"].as_str().unwrap());
    let id = cgroup.file_name().unwrap().to_str().unwrap();
    fs::create_dir_all(lab.path(id)).unwrap();
    fs::write(lab.path(&format!("{id}/config.json")), configuration.to_string()).unwrap();
    runc(lab, &format!("run --bundle {} {id}", lab.path(id)))
}
