//! `check` and `test`, which need no root and send nothing, and the policies that we ship.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;
use std::process::Command;

use serde_json::Value;

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

/// The exit code, stdout and stderr.
fn skillwall(arguments: &[&str]) -> (i32, String, String) {
    let output = Command::new(env!("CARGO_BIN_EXE_skillwall"))
        .current_dir(ROOT)
        .args(arguments)
        .output()
        .unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (output.status.code().unwrap(), text(output.stdout), text(output.stderr))
}

#[track_caller]
fn verdict(policy: &str, skill: &str, action: &str) -> String {
    let start = ["test", "--json", "--policy", policy, "--skill", skill];
    let (code, stdout, stderr) =
        skillwall(&start.into_iter().chain(action.split(' ')).collect::<Vec<_>>());
    assert_eq!(code, 0, "{action}: {stderr}");
    serde_json::from_str::<Value>(&stdout).unwrap()["verdict"].as_str().unwrap().to_owned()
}

fn files_in(directory: &str) -> impl Iterator<Item = String> {
    let entries = fs::read_dir(Path::new(ROOT).join(directory)).unwrap();
    entries.map(|entry| entry.unwrap().path().into_os_string().into_string().unwrap())
}

#[test]
fn every_policy_that_we_ship_or_show_is_clean() {
    let directory = tempfile::tempdir().unwrap();
    let mut policies: Vec<_> = files_in("policies")
        .filter(|it| it.ends_with(".yaml"))
        .chain(["examples/weather", "deploy/kubernetes/policy.yaml"].map(str::to_owned))
        .collect();
    for page in
        files_in("docs").filter(|it| it.ends_with(".md")).chain([format!("{ROOT}/README.md")])
    {
        for block in fs::read_to_string(page).unwrap().split("```yaml\n").skip(1) {
            let path = format!("{}/{}.yaml", directory.path().display(), policies.len());
            fs::write(&path, block.split("```").next().unwrap()).unwrap();
            policies.push(path);
        }
    }
    assert!(policies.len() >= 6);
    for policy in policies {
        let (code, _, stderr) = skillwall(&["check", &policy]);
        assert_eq!((code, stderr.as_str()), (0, ""), "{policy}");
    }
}

#[test]
fn a_name_is_judged_without_being_resolved() {
    for (policy, action, expected) in [
        ("starter", "--connect API.example.com.:443", "allow"),
        ("starter", "--connect img.cdn.example.com:443", "allow"),
        ("starter", "--connect cdn.example.com:443", "deny"),
        ("starter", "--connect api.example.com:80", "deny"),
        ("starter", "--connect api.example.com:443 --address 169.254.169.254", "deny"),
        ("public-internet", "--connect example.com:443", "allow"),
        ("public-internet", "--connect example.com:443 --address 10.0.0.1", "deny"),
        ("public-internet", "--connect 192.0.2.53:53 --udp", "deny"),
    ] {
        assert_eq!(
            verdict(&format!("policies/{policy}.yaml"), "example", action),
            expected,
            "{action}"
        );
    }
}

#[test]
fn the_public_internet_policy_closes_every_private_range() {
    let public = "1.1.1.1 9.255.255.255 11.0.0.0 100.128.0.0 172.15.255.255 172.32.0.0 223.255.255.255 \
        [2606:4700::1111] [::ffff:1.1.1.1]";
    let private = "0.0.0.0 0.1.2.3 10.0.0.1 100.64.0.1 100.100.100.200 127.0.0.53 168.63.129.16 169.254.169.254 \
        172.16.0.0 172.31.255.255 192.0.0.192 192.168.1.1 224.0.0.1 255.255.255.255 [::] [::1] [fe80::1] \
        [fd00:ec2::254] [fec0::1] [ff02::1] [::ffff:10.0.0.1] [::10.0.0.1] [64:ff9b::a00:1] [2002:a00:1::]";
    for (addresses, expected) in [(public, "allow"), (private, "deny")] {
        for address in addresses.split(' ') {
            for protocol in ["", " --udp", " --icmp"] {
                let action = format!("--connect {address}:443{protocol}");
                assert_eq!(
                    verdict("policies/public-internet.yaml", "example", &action),
                    expected,
                    "{action}"
                );
            }
        }
    }
}

#[test]
fn the_other_policies_do_what_their_comments_say() {
    let starter = [
        ("--exec -- rm file", "allow"),
        ("--exec -- rm -fr x", "deny"),
        ("--exec -- rm --recursive x", "deny"),
        ("--exec -- /tmp/downloaded", "deny"),
        ("--connect 192.0.2.10:443", "allow"),
        ("--connect 192.0.2.10:443 --spend 49.6", "deny"),
        ("--connect 192.0.2.7:443", "deny"),
    ];
    let coding = [
        ("--exec -- /work/target/debug/tests", "allow"),
        ("--exec -- rm -rf target /tmp/build", "allow"),
        ("--exec -- rm -rf /", "deny"),
        ("--exec -- rm -rf /home/me/", "deny"),
        ("--exec -- /usr/bin/sudo id", "deny"),
        ("--exec -- /usr/bin/git push -u origin fix-force", "allow"),
        ("--exec -- /usr/bin/git push origin main --force", "pending_approval"),
        ("--exec -- /usr/bin/git -C x push origin +main", "pending_approval"),
        ("--exec -- /opt/cargo test publish", "allow"),
        ("--exec -- /opt/cargo publish", "pending_approval"),
        ("--exec -- /opt/node/npm-cli.js publish", "pending_approval"),
        ("--connect 127.0.0.1:5432", "allow"),
        ("--connect 198.51.100.1:443", "allow"),
        ("--connect 198.51.100.1:25", "deny"),
        ("--connect 10.0.0.1:443", "deny"),
        ("--connect 169.254.169.254:53 --udp", "deny"),
    ];
    for (policy, skill, cases) in
        [("starter", "example", &starter[..]), ("coding-agent", "coding-agent", &coding)]
    {
        for (action, expected) in cases {
            assert_eq!(
                verdict(&format!("policies/{policy}.yaml"), skill, action),
                *expected,
                "{action}"
            );
        }
    }
}

#[test]
fn test_sees_a_program_as_the_kernel_would() {
    let directory = tempfile::tempdir().unwrap();
    let path = |name: &str| format!("{}/{name}", directory.path().display());
    fs::write(path("script"), "#!/bin/sh -e\n").unwrap();
    fs::set_permissions(path("script"), fs::Permissions::from_mode(0o755)).unwrap();
    symlink("/bin/sh", path("link")).unwrap();
    let rules = "{ exec: { path: script, args_regex: '^go$' }, verdict: allow }, { exec: { path: sh }, verdict: deny }";
    fs::write(
        path("p.yaml"),
        format!(
            "skills: {{ name: s }}\npolicies: {{ name: p, is_default: true, rules: [{rules}] }}"
        ),
    )
    .unwrap();
    for (command, expected) in
        [("link", "deny"), ("script", "deny"), ("script go", "allow"), ("other", "audit")]
    {
        assert_eq!(
            verdict(&path("p.yaml"), "s", &format!("--exec -- {}", path(command))),
            expected,
            "{command}"
        );
    }
}

#[test]
fn every_spelling_of_a_path_covers_the_real_file() {
    let directory = tempfile::tempdir().unwrap();
    let path = |name: &str| format!("{}/{name}", directory.path().display());
    fs::create_dir(path("real")).unwrap();
    fs::write(path("real/tool-1"), "").unwrap();
    symlink("real", path("bin")).and_then(|()| symlink("tool-1", path("real/tool"))).unwrap();
    let write = |globs: &[String]| {
        let rules: String = globs
            .iter()
            .map(|it| format!("{{ exec: {{ path: '{it}' }}, verdict: deny }},"))
            .collect();
        let policy = format!(
            "skills: {{ name: s }}\npolicies: {{ name: p, is_default: true, rules: [{rules}] }}"
        );
        fs::write(path("p.yaml"), policy).unwrap();
    };
    for (glob, file) in [
        (path("bin/{other,tool}"), "real/tool-1"),
        (format!("{{{},other}}", path("bin/tool")), "real/tool-1"),
        ("{/a/[,],{b,oth}er}".to_owned(), "real/other"),
        (path("bin/later"), "real/later"),
        (path("bin/later/*"), "real/later/x"),
    ] {
        write(std::slice::from_ref(&glob));
        let verdicts = [file, "real/x"]
            .map(|file| verdict(&path("p.yaml"), "s", &format!("--exec -- {}", path(file))));
        assert_eq!(verdicts, ["deny", "audit"], "{glob}");
    }
    write(&[path("real/**"), path("bin/tool"), path("bin")]);
    let warnings = skillwall(&["check", &path("p.yaml")]).2;
    assert!(
        warnings.contains("\"#2\" can never match") && warnings.contains("is a directory"),
        "{warnings}"
    );
}

#[test]
fn a_directory_is_its_policy_files_and_nothing_else() {
    let directory = tempfile::tempdir().unwrap();
    let check = || skillwall(&["check", "--json", directory.path().to_str().unwrap()]);
    assert!(matches!(check(), (1, stdout, _) if stdout.contains("has no *.yaml")));
    for (name, text) in [
        ("a.YML", "version: 1\nskills: { name: s }"),
        (
            "b.json",
            "{\n\t\"version\": 1,\n\t\"policies\": [{\"name\": \"p\", \"is_default\": true, \"notes\": \"\\ud83d\\ude00\"}]\n}",
        ),
        ("b.json~", "["),
        (".#a.yaml", "["),
    ] {
        fs::write(directory.path().join(name), text).unwrap();
    }
    let report: Value = serde_json::from_str(&check().1).unwrap();
    assert_eq!([&report["policies"], &report["skills"]], [1, 1], "{report}");
    fs::write(directory.path().join("c.yaml"), "version: 1\nskills: { name: s }").unwrap();
    let (code, stdout, _) = check();
    assert_eq!(
        (code, &serde_json::from_str::<Value>(&stdout).unwrap()["error"]["line"]),
        (1, &2.into())
    );
}

#[test]
fn bad_input_gets_its_exit_code_and_its_cause() {
    let test = "test --policy policies/starter.yaml --skill example";
    for (command, code, cause) in [
        ("check missing.yaml", 1, "No such file"),
        ("check /dev/zero", 1, "larger than the limit"),
        ("check", 2, "required"),
        (test, 2, "required"),
        (&format!("{test} --connect *.example.com:443"), 2, "give one address or name"),
        (&format!("{test} --connect 192.0.2.1"), 2, "give a port"),
        (&format!("{test} --exec -- no-such-program"), 1, "give its path"),
        ("run --allow https://example.com -- true", 2, "not a URL"),
        ("run --allow localhost:80 -- true", 2, "never grants a loopback"),
        ("run --allow 192.0.2.1:0 -- true", 2, "not a port"),
        ("skill mode s sometimes", 2, "quarantine"),
        ("status --socket missing.sock", 1, "no agent is listening"),
    ] {
        let ran = skillwall(&command.split(' ').collect::<Vec<_>>());
        assert!(ran.0 == code && ran.1.is_empty() && ran.2.contains(cause), "{command}: {ran:?}");
    }
}

#[test]
fn each_guarantee_names_a_test_that_exists() {
    let directories = [
        "tests/tests/enforcement",
        "tests/tests",
        "tests/tests/fuzz",
        "tests/tests/operations",
        "fuzz/src",
        "firewall-agent/src/conduct",
        "firewall-agent/tests",
        "firewall-policy/tests",
        "firewall-skill/tests/scanner",
    ];
    let sources: String = directories
        .into_iter()
        .flat_map(files_in)
        .filter_map(|it| fs::read_to_string(it).ok())
        .flat_map(|it| it.lines().map(|line| format!("{}\n", line.trim())).collect::<Vec<_>>())
        .filter(|line| !line.starts_with("#[ignore"))
        .collect();
    let page = fs::read_to_string(format!("{ROOT}/docs/guarantees.md")).unwrap();
    let cells = page.lines().filter_map(|line| line.strip_suffix(" |")?.rsplit('|').next());
    let names: Vec<_> = cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).collect();
    assert!(names.len() > 30);
    for name in names {
        assert!(sources.contains(&format!("#[test]\nfn {name}()")), "no test is named {name}");
    }
}
