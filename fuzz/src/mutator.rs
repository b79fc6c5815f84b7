//! Seeded damage to sound input. `FUZZ_SEED` chooses other damage, and `FUZZ_EFFORT` so many times
//! as much.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

const TROUBLE: &[&str] = &[
    "\0",
    "\n",
    "\r",
    "\t",
    " ",
    "\"",
    "'",
    "\\",
    "[",
    "]",
    "{",
    "}",
    ",",
    ": ",
    "- ",
    "#",
    "*",
    "**",
    "&a ",
    "*a",
    "!!",
    "|",
    "---\n",
    ".",
    "/",
    "$",
    "-1",
    "0",
    "65536",
    "4294967296",
    "18446744073709551616",
    "1e999",
    "null",
    "[]",
    "{}",
    "é",
    "\u{feff}",
    "\u{202e}",
    "\\ud800",
    "\x1b[2J",
];

pub struct Mutator {
    pub random: StdRng,
}

fn setting(name: &str) -> u64 {
    std::env::var(name).map_or(1, |it| it.parse().expect(name))
}

impl Mutator {
    #[allow(clippy::new_without_default, reason = "it reads the environment")]
    pub fn new() -> Self {
        Self { random: StdRng::seed_from_u64(setting("FUZZ_SEED")) }
    }

    pub fn rounds(&self, usual: u64) -> u64 {
        usual * setting("FUZZ_EFFORT")
    }

    pub fn mutate_one_of(&mut self, samples: &[Vec<u8>]) -> Vec<u8> {
        let [sample, donor] = [(); 2].map(|()| samples.choose(&mut self.random).unwrap());
        self.mutate(sample, donor)
    }

    /// Makes one to three changes, some with pieces of `donor`.
    pub fn mutate(&mut self, sample: &[u8], donor: &[u8]) -> Vec<u8> {
        let (mut bytes, random) = (sample.to_vec(), &mut self.random);
        let piece = |random: &mut StdRng, len: usize| {
            let (start, most) = (random.random_range(0..=len), 1 << random.random_range(0..7));
            start..len.min(start + random.random_range(0..=most))
        };
        for _ in 0..random.random_range(1..4) {
            let place = piece(random, bytes.len());
            let one = place.start..bytes.len().min(place.start + 1);
            let (place, new) = match random.random_range(0..7) {
                0 => (one, vec![random.random()]),
                1 => (
                    one.clone(),
                    bytes[one].iter().map(|it| it ^ 1 << random.random_range(0..8)).collect(),
                ),
                2 => (place, Vec::new()),
                3 => (place.clone(), bytes[place].repeat(random.random_range(2..20))),
                4 => (place, donor[piece(random, donor.len())].to_vec()),
                _ => (place, TROUBLE.choose(random).unwrap().as_bytes().to_vec()),
            };
            bytes.splice(place, new);
        }
        bytes
    }
}
