//! libFuzzer, on the target that `FUZZ_TARGET` names. Its samples go into the directory
//! `FUZZ_CORPUS` first.

#![cfg(not(test))]
#![cfg_attr(fuzzing, no_main)]

use std::sync::OnceLock;

use skillwall_fuzz::TARGETS;

static CHECK: OnceLock<fn(&[u8]) -> bool> = OnceLock::new();

fn prepare() {
    let [name, corpus] = ["FUZZ_TARGET", "FUZZ_CORPUS"].map(|it| std::env::var(it).expect(it));
    let target = TARGETS.iter().find(|it| it.name == name).expect("there is no such target");
    for (number, sample) in (target.samples)().iter().enumerate() {
        std::fs::write(format!("{corpus}/sample-{number}"), sample).unwrap();
    }
    CHECK.get_or_init(|| target.check);
}

libfuzzer_sys::fuzz_target!(init: prepare(), |input: &[u8]| {
    CHECK.wait()(input);
});

#[cfg(not(fuzzing))]
fn main() -> Result<(), &'static str> {
    Err("this build has no libFuzzer; use `cargo xtask fuzz`")
}
