//! The manifests and the policies, against their schemas.

use std::fs;
use std::process::Command;

use serde_json::Value;
use skillwall_lab::{Lab, Ran, in_repository, prepared};

fn rendered() -> String {
    Ran::of(
        Command::new(prepared("KUBECTL")).arg("kustomize").arg(in_repository("deploy/kubernetes")),
    )
    .succeeded()
    .stdout
}

/// The object of this kind in the base. Every scalar in it is a string.
pub fn object(kind: &str) -> Value {
    let objects = rendered()
        .split("\n---\n")
        .map(|it| firewall_policy::read_yaml(it).unwrap())
        .collect::<Vec<_>>();
    objects.into_iter().find(|it| it["kind"] == kind).unwrap()
}

fn python(lab: &Lab, arguments: &[&str]) -> Ran {
    Ran::of(
        lab.program("python3")
            .env("PYTHONPATH", prepared("PYTHON_PACKAGES"))
            .arg("-B")
            .args(arguments),
    )
}

#[test]
#[ignore = "needs kubectl and kubernetes-validate"]
fn the_manifests_fit_the_kubernetes_schemas() {
    let lab = Lab::default();
    let pod =
        fs::read_to_string(in_repository("deploy/kubernetes/optional/skill-pod.yaml")).unwrap();
    let all = format!("{}---\n{pod}", rendered());
    let validate = |version: &str, text: &str| {
        fs::write(lab.path("all.yaml"), text).unwrap();
        let program = prepared("PYTHON_PACKAGES").join("bin/kubernetes-validate");
        python(&lab, &[program.to_str().unwrap(), "--strict", "-k", version, "all.yaml"])
    };
    for version in ["1.33", "1.37"] {
        let report = validate(version, &all).succeeded();
        assert_eq!(report.stdout.matches("INFO").count(), 7, "{report:#?}");
    }
    assert_ne!(validate("1.37", &all.replace("hostPID", "hostPid")).code, 0);
    assert!(all.matches(&format!("image: skillwall:{}", env!("CARGO_PKG_VERSION"))).count() == 2);
}

#[test]
#[ignore = "needs jsonschema"]
fn every_policy_that_we_ship_fits_the_json_schema() {
    const VALIDATE: &str = "import json, sys, jsonschema, yaml
jsonschema.validate(yaml.safe_load(open(sys.argv[1])), json.load(open('schema.json')))";
    let lab = Lab::default();
    fs::write(lab.path("schema.json"), lab.cli(&["generate", "schema"]).succeeded().stdout)
        .unwrap();
    let validate = |text: &str| {
        lab.write_policy(text);
        python(&lab, &["-c", VALIDATE, "policy.yaml"])
    };
    let files =
        ["policies", "docs", "deploy/kubernetes"].map(|it| in_repository(it).read_dir().unwrap());
    let texts =
        files.into_iter().flatten().filter_map(|it| fs::read_to_string(it.unwrap().path()).ok());
    let texts: Vec<_> = texts.collect();
    let blocks = texts.iter().flat_map(|it| it.split("```"));
    let policies: Vec<_> =
        blocks.filter(|it| it.lines().any(|line| line == "version: 1")).collect();
    assert!(policies.len() > 8);
    for policy in policies {
        validate(policy.trim_start_matches("yaml")).succeeded();
    }
    validate("policies: [{ name: p, rules: [{ egress: { port: 1 }, verdict: deny }] }]")
        .failed(1, "port");
}
