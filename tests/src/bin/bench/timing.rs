//! Measurements, and their rows in the table.

use std::time::{Duration, Instant};

use rand::seq::SliceRandom;

pub fn time(work: impl FnOnce()) -> Duration {
    let start = Instant::now();
    work();
    start.elapsed()
}

/// The lower quartile, the median and the upper quartile.
fn quartiles(values: impl Iterator<Item = f64>) -> [f64; 3] {
    let mut sorted: Vec<_> = values.collect();
    sorted.sort_by(f64::total_cmp);
    [1, 2, 3].map(|quarter| sorted[sorted.len() * quarter / 4])
}

fn seconds(value: f64) -> String {
    match value.abs() {
        ..0.001 => format!("{:.1} µs", value * 1e6),
        0.001..1.0 => format!("{:.1} ms", value * 1e3),
        _ => format!("{value:.2} s"),
    }
}

pub struct Sample(Vec<f64>);

impl Sample {
    pub fn of(rounds: usize, mut measure: impl FnMut() -> Duration) -> Self {
        Self((0..rounds).map(|_| measure().as_secs_f64()).collect())
    }

    pub fn heading() {
        println!("| Work | Time | Quartiles |\n| --- | --- | --- |");
    }

    pub fn print(&self, work: &str) {
        let [low, median, high] = quartiles(self.0.iter().copied()).map(seconds);
        println!("| {work} | {median} | {low} to {high} |");
    }
}

pub const OURS: &str = "skillwall";

/// For the rows of a [`Contest`].
pub fn heading() {
    println!(
        "| Work | Under | Bare | Guarded | Result | Quartiles |\n| --- | --- | --- | --- | --- | --- |"
    );
}

/// The seconds of bare work, and of the same under each guard, round by round.
pub struct Contest {
    bare: Vec<f64>,
    /// Empty for one that is not installed.
    guarded: Vec<(&'static str, Vec<f64>)>,
}

impl Contest {
    /// Each round has a random order, so that drift and warm caches favour nobody.
    pub fn of<'a, T: 'a + ?Sized>(
        rounds: usize,
        bare: &'a mut T,
        guards: impl IntoIterator<Item = (&'static str, Option<&'a mut T>)>,
        mut measure: impl FnMut(&mut T) -> Duration,
    ) -> Self {
        let all = [("", Some(bare))].into_iter().chain(guards);
        let mut all: Vec<_> = all.map(|(name, subject)| (name, subject, Vec::new())).collect();
        let mut order = Vec::from_iter(0..all.len());
        for _ in 0..rounds {
            order.shuffle(&mut rand::rng());
            for &index in &order {
                let (_, subject, times) = &mut all[index];
                times.extend(subject.as_mut().map(|it| measure(it).as_secs_f64()));
            }
        }
        let mut guarded: Vec<_> = all.into_iter().map(|(name, _, times)| (name, times)).collect();
        Self { bare: guarded.remove(0).1, guarded }
    }

    pub fn print_ratios(&self, work: &str) {
        self.print(work, |bare, guarded| guarded / bare, |ratio| format!("{ratio:.2}×"));
    }

    pub fn print_differences(&self, work: &str) {
        self.print(work, |bare, guarded| guarded - bare, |more| format!("+{}", seconds(more)));
    }

    fn print(&self, mut work: &str, compare: fn(f64, f64) -> f64, show: fn(f64) -> String) {
        let median = |times: &[f64]| seconds(quartiles(times.iter().copied())[1]);
        for (name, times) in &self.guarded {
            let (work, bare) = (std::mem::take(&mut work), median(&self.bare));
            if times.is_empty() {
                println!("| {work} | {name} | | | not run | |");
                continue;
            }
            let results =
                self.bare.iter().zip(times).map(|(&bare, &guarded)| compare(bare, guarded));
            let [low, middle, high] = quartiles(results).map(show);
            println!(
                "| {work} | {name} | {bare} | {} | {middle} | {low} to {high} |",
                median(times)
            );
        }
    }
}
