//! `cargo xtask soak`: faults in a seeded random order, while skills act without pause. It panics
//! at the first broken promise.

mod corruption;
mod faults;
mod full_maps;
mod leaks;
mod operator;
mod witnesses;

use std::collections::BTreeMap;
use std::time::Instant;

use clap::Parser;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rustix::mount::{MountFlags, mount};
use skillwall_lab::Lab;

use crate::faults::{FATAL, Fault, SURVIVED};
use crate::leaks::Holdings;
use crate::operator::Operator;
use crate::witnesses::Witnesses;

#[derive(Parser)]
struct Options {
    /// Decides the faults and their order [default: a random one]
    #[arg(long)]
    seed: Option<u64>,
    /// The least number of faults
    #[arg(long, default_value_t = 1000)]
    faults: usize,
    /// The least number of actions
    #[arg(long, default_value_t = 10_000_000)]
    actions: u64,
}

pub struct Soak {
    witnesses: Witnesses,
    operator: Operator,
    random: StdRng,
    counts: BTreeMap<&'static str, usize>,
    lab: Lab,
}

impl Soak {
    fn new(seed: u64) -> Self {
        let mut lab = Lab::default();
        std::fs::create_dir(lab.path("state")).unwrap();
        mount("state", lab.path("state"), "tmpfs", MountFlags::empty(), c"size=64m").unwrap();
        let mut operator = Operator::new(&lab);
        assert!(operator::start(&mut lab));
        operator.launch_probes(&lab);
        let (witnesses, random) = (Witnesses::start(&lab), StdRng::seed_from_u64(seed));
        Self { witnesses, operator, random, counts: BTreeMap::new(), lab }
    }

    fn faults(&self) -> usize {
        self.counts.values().sum()
    }

    /// Each of them once.
    fn deal(&mut self, faults: &[Fault]) {
        let mut deck = faults.to_vec();
        deck.shuffle(&mut self.random);
        for (name, fault) in deck {
            println!("{:>5} {name}", self.faults() + 1);
            let spender = self.witnesses.begin_to_spend(&self.lab);
            fault(self);
            self.witnesses.count_spend(spender);
            self.witnesses.try_a_spent_run(&self.lab, &mut self.random);
            self.operator.check(&self.lab);
            self.witnesses.check();
            *self.counts.entry(name).or_default() += 1;
        }
    }

    /// Up to so many milliseconds.
    fn pause(&mut self, most: u64) {
        std::thread::sleep(std::time::Duration::from_micros(
            self.random.random_range(0..most * 1000),
        ));
    }
}

fn main() {
    let options = Options::parse();
    let (seed, began) = (options.seed.unwrap_or_else(rand::random), Instant::now());
    println!("Seed {seed}.");
    let mut soak = Soak::new(seed);
    let first = Holdings::of(&soak.lab);

    let all = [FATAL, SURVIVED].concat();
    while soak.faults() < options.faults * 3 / 4 || soak.witnesses.check() < options.actions {
        soak.deal(&all);
    }
    // A restart would hide what an agent leaks, so the last one lives through the rest.
    soak.deal(SURVIVED);
    let (warm, warm_at) = (soak.lab.memory("RssAnon"), soak.faults());
    while soak.faults() < warm_at + options.faults.div_ceil(4) {
        soak.deal(SURVIVED);
    }
    let (faults, actions) = (soak.faults(), soak.witnesses.stop());
    first.await_return(&soak.lab);
    let last = soak.lab.memory("RssAnon");
    assert!(last < warm + leaks::SLACK_MEGABYTES, "the heap grew from {warm} MB to {last} MB");
    assert!(!soak.lab.log().contains("panicked"));

    println!("\n| Fault | Times |\n| --- | --- |");
    soak.counts.iter().for_each(|(name, count)| println!("| {name} | {count} |"));
    println!(
        "\nSeed {seed}: {faults} faults and {actions} actions in {:.0?}, and no promise broken.\n\
         The last agent's heap went from {warm:.1} MB to {last:.1} MB over {} faults.",
        began.elapsed(),
        faults - warm_at
    );
}
