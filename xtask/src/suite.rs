//! `cargo xtask test`. A step that would leave a core idle runs beside another.

use std::path::PathBuf;

use anyhow::Result;

use crate::process::{cargo_test, run, run_labelled, side_by_side};
use crate::{build, fuzz, lint, next_release, package, setup, show, vm};

/// Each test program is in one half. Cargo runs one at a time, and many of them mostly wait.
const HALVES: [(&str, &[&str]); 2] =
    [("a-l", &["--test", "[a-l]*"]), ("rest", &["--test", "[!a-l]*", "--lib", "--bins"])];

/// What the tests need, by the variable in which they look for it.
type Prepared = Vec<(&'static str, PathBuf)>;

pub fn all() -> Result<()> {
    setup::for_linting()?;
    let ((), mut prepared) = side_by_side(
        || lint::rust().and_then(|()| build()),
        || lint::scripts().and_then(|()| fetch()),
    )?;
    prepared.push(("NEXT_RELEASE", next_release::install()?));
    prepared.push(("PACKAGES", package::all()?));
    prepared.push(("TRIAL_PROGRAMS", fuzz::trial_programs()?));

    let [first, second] = HALVES.map(|(label, targets)| {
        let mut tests = cargo_test();
        tests.envs(prepared.clone()).args(targets).args(["--", "--include-ignored"]);
        move || run_labelled(label, tests)
    });
    side_by_side(first, second)?;
    run(cargo_test().arg("--doc"))?;
    show("demo", &[])?;
    show("soak", &["--seed=1", "--faults=80", "--actions=500000"])?;
    vm::test(None)
}

fn fetch() -> Result<Prepared> {
    let needs = [setup::LAB, setup::CLIENTS, setup::GUEST, setup::OPERATIONS, setup::PACKAGING];
    setup::for_building(&needs.concat())?;
    vm::kernels()?;
    Ok(vec![
        ("BUSYBOX", setup::busybox()?),
        ("KUBECTL", setup::unpacked("kubectl", "kubernetes-client")?),
        ("PROMETHEUS", setup::unpacked("prometheus", "prometheus")?),
        ("PROMTOOL", setup::unpacked("promtool", "prometheus")?),
        ("PYTHON_PACKAGES", setup::python_packages()?),
    ])
}
