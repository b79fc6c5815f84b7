//! Runs the enforcement tests in QEMU, on the kernels that Debian ships, with the `lsm` back end.
//! A guest has no disk and no network device. It is always emulated: on CI machines, KVM can be
//! present and still fail.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Mutex;

use anyhow::{Context, Result, ensure};

use crate::process::{cargo, read, run_labelled, side_by_side};
use crate::tally::Tally;
use crate::{apt, initramfs, setup};

/// Each kernel's name, and the meta-package that leads to its latest build.
const KERNELS: [(&str, &str); 2] =
    [("6.1", "linux-image-cloud-amd64"), ("6.12", "linux-image-6.12-cloud-amd64")];
const TIME_LIMIT: &str = "40m";
/// QEMU copies byte by byte what these features tell the kernel to copy with one instruction.
const PROCESSOR: &str = "max,-erms,-fsrm";
/// These spare the emulator work. Above all, it translates a program again for each new address.
const FAST_SETTINGS: &str = "norandmaps init_on_alloc=0 mitigations=off";

/// The tests of a kernel that has BPF LSM compiled in, and switched off.
const INACTIVE_LSM: Plan<'_> =
    Plan { filter: "doctor_and_auto,unix::", settings: "BACKEND=kill lsm=landlock,yama" };

struct Plan<'a> {
    /// Several are separated by commas.
    filter: &'a str,
    /// For the kernel's command line.
    settings: &'a str,
}

/// All that the guests boot from.
pub struct Guests {
    kernels: [PathBuf; 2],
    initramfs: PathBuf,
    tests: PathBuf,
}

impl Guests {
    pub fn pack() -> Result<Self> {
        ensure!(
            cfg!(target_arch = "x86_64"),
            "the guests are x86-64, and run this machine's binaries"
        );
        setup::for_building(&[setup::GUEST, setup::CLIENTS].concat())?;
        crate::build()?;
        let (tests, (kernels, module)) = (test_binary()?, kernels()?);
        Ok(Self { kernels, initramfs: initramfs::pack(&tests, &module)?, tests })
    }

    pub fn test(&self, filter: Option<&str>) -> Result<Tally> {
        let with_lsm = Plan { filter: filter.unwrap_or_default(), settings: "BACKEND=lsm" };
        let plans = [&with_lsm].into_iter().chain(filter.is_none().then_some(&INACTIVE_LSM));
        // Two at a time, and the longest first.
        let boots = Mutex::new(plans.flat_map(|plan| [(1, plan), (0, plan)]));
        let work = || {
            let mut sum = Tally::default();
            while let Some((index, plan)) = boots.lock().ok().and_then(|mut it| it.next()) {
                let (name, expected) = (KERNELS[index].0, count_tests(&self.tests, plan.filter)?);
                sum = sum + boot(name, &self.kernels[index], &self.initramfs, plan, expected)?;
            }
            Ok(sum)
        };
        side_by_side(work, work).map(|(first, second)| first + second)
    }
}

/// The files of [`KERNELS`], and a module that a wrapper needs on the later one without BPF LSM.
pub fn kernels() -> Result<([PathBuf; 2], PathBuf)> {
    let [earlier, later] = KERNELS.map(|(name, package)| {
        apt::file_of(&format!("vmlinuz-{name}"), "./boot/vmlinuz-*", || apt::dependency_of(package))
    });
    let module =
        apt::file_of("unix_diag.ko.xz", "*/unix_diag.ko.xz", || apt::dependency_of(KERNELS[1].1))?;
    Ok(([earlier?, later?], module))
}

fn count_tests(tests: &Path, filter: &str) -> Result<usize> {
    let listed = read(Command::new(tests).arg("--list").args(filter.split(',')))?;
    let count = listed.lines().filter(|line| line.ends_with(": test")).count();
    ensure!(count > 0, "no test matches {filter:?}");
    Ok(count)
}

fn test_binary() -> Result<PathBuf> {
    let messages = read(cargo("build").args(crate::BUILD_FLAGS).arg("--message-format=json"))?;
    let mut executables =
        messages.split(r#""executable":""#).skip(1).filter_map(|it| it.split('"').next());
    Ok(executables
        .find(|path| path.contains("/enforcement-"))
        .context("the tests were not built")?
        .into())
}

/// Passes only if the guest has the right kernel and reports every expected test as passed.
fn boot(
    name: &str,
    kernel: &Path,
    initramfs: &Path,
    plan: &Plan<'_>,
    expected: usize,
) -> Result<Tally> {
    let Plan { filter, settings } = plan;
    let mut qemu = Command::new("timeout");
    // With a thread for each CPU, QEMU can run a stale breakpoint while the kernel patches itself.
    qemu.args(["--foreground", TIME_LIMIT, "qemu-system-x86_64", "-accel", "tcg,thread=single"])
        .args(["-m", "2048", "-smp", "2", "-cpu", PROCESSOR, "-no-reboot", "-nic", "none"])
        .args(["-display", "none", "-serial", "stdio", "-kernel"])
        .arg(kernel)
        .arg("-initrd")
        .arg(initramfs)
        .args([
            "-append",
            &format!("console=ttyS0 quiet panic=-1 {FAST_SETTINGS} {settings} FILTER={filter}"),
        ]);
    let console = run_labelled(name, qemu)?;
    ensure!(console.contains(&format!("kernel {name}.")), "Linux {name} did not boot");
    let tally = Tally::read(&console).with_context(|| format!("on Linux {name}"))?;
    ensure!(tally.passed == expected, "not all {expected} tests passed on Linux {name}");
    Ok(tally)
}
