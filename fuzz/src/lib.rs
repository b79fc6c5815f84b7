//! What must hold for any input to a parser. Seeded mutation tries it in each test run, and
//! `cargo xtask fuzz` has libFuzzer try it.

mod argument_path;
mod manifest;
mod mutator;
mod policy;

pub use mutator::Mutator;

pub struct Target {
    pub name: &'static str,
    /// Panics if the input breaks a property. Tells whether the parser accepted it.
    pub check: fn(&[u8]) -> bool,
    /// Inputs that it accepts.
    pub samples: fn() -> Vec<Vec<u8>>,
}

pub const TARGETS: [Target; 3] = [policy::TARGET, manifest::TARGET, argument_path::TARGET];

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_mutation_of_a_policy_a_manifest_or_a_path_breaks_a_property() {
        for Target { name, check, samples } in TARGETS {
            let (samples, mut mutator) = (samples(), Mutator::new());
            assert!(samples.iter().all(|it| check(it)), "a sample of {name} is refused");
            let mut outcomes = [0; 2];
            for _ in 0..mutator.rounds(3000) {
                let input = mutator.mutate_one_of(&samples);
                let is_accepted = std::panic::catch_unwind(|| check(&input))
                    .unwrap_or_else(|_| panic!("{name}: {}", input.escape_ascii()));
                outcomes[usize::from(is_accepted)] += 1;
            }
            assert!(outcomes.iter().all(|&it| it > 30), "{name} was hardly tried: {outcomes:?}");
        }
    }
}
