//! `cargo xtask test`. A step that would leave a core idle runs beside another.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

use crate::process::{cargo, cargo_test, give_way, run, run_labelled, side_by_side};
use crate::tally::Tally;
use crate::{build, fuzz, in_lab, lint, next_release, package, setup, show, vm};

/// Each test program is in one lane. Cargo runs one at a time, and many of them mostly wait.
const LANES: [(&str, &[&str]); 3] = [
    ("a-h", &["--test", "[a-h]*"]),
    ("i-o", &["--test", "[i-o]*"]),
    ("rest", &["--test", "[!a-o]*", "--lib", "--bins"]),
];
const SOAK: [&str; 3] = ["--seed=1", "--faults=80", "--actions=500000"];

/// What the tests need, by the variable in which they look for it.
type Prepared = Vec<(&'static str, PathBuf)>;

pub fn all() -> Result<()> {
    side_by_side(setup::for_linting, || {
        run(cargo("fetch").args(["--quiet", "--locked", "--target", "host-tuple"]))
    })?;
    let ((), mut prepared) = side_by_side(
        || lint::rust().and_then(|()| build()),
        || give_way().and_then(|()| lint::scripts()).and_then(|()| fetch()),
    )?;
    // Packed first, as the other builds overwrite the binary for a while.
    let guests = vm::Guests::pack()?;
    let (in_guests, built) =
        side_by_side(|| guests.test(None), || give_way().and_then(|()| build_others()))?;
    prepared.extend(built);
    let (here, _) =
        side_by_side(|| test_here(&prepared), || run_labelled("soak", in_lab("soak", &SOAK)?))?;
    show("demo", &[])?;
    println!("\ntests: {}", in_guests + here);
    Ok(())
}

fn test_here(prepared: &Prepared) -> Result<Tally> {
    let test = |label, targets: &[&str]| {
        let mut tests = cargo_test();
        tests.envs(prepared.clone()).args(targets).args(["--", "--include-ignored"]);
        Tally::read(&run_labelled(label, tests)?).with_context(|| format!("in the lane {label}"))
    };
    let [first, second, third] = LANES.map(|(label, targets)| {
        move || {
            let tally = test(label, targets)?;
            ensure!(tally.passed > 0, "the lane {label} has no test");
            Ok(tally)
        }
    });
    let (first, (second, third)) =
        side_by_side(first, || side_by_side(second, || Ok(third()? + test("doc", &["--doc"])?)))?;
    Ok(first + second + third)
}

fn build_others() -> Result<Prepared> {
    Ok(vec![
        ("NEXT_RELEASE", next_release::install()?),
        ("PACKAGES", package::all()?),
        ("TRIAL_PROGRAMS", fuzz::trial_programs()?),
    ])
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
