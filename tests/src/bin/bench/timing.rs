//! Measurements, and their rows in the table.

use std::time::{Duration, Instant};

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

    pub fn print(&self, work: &str) {
        let [low, median, high] = quartiles(self.0.iter().copied()).map(seconds);
        println!("| {work} | | | {median} | {low} to {high} |");
    }
}

/// Bare and guarded seconds, in pairs that were measured back to back.
pub struct Comparison(Vec<[f64; 2]>);

impl Comparison {
    /// Which side goes first alternates, so that drift and warm caches favour neither.
    pub fn of(
        rounds: usize,
        mut bare: impl FnMut() -> Duration,
        mut guarded: impl FnMut() -> Duration,
    ) -> Self {
        let round = |number: usize| {
            let early = number.is_multiple_of(2).then(&mut bare);
            let guarded = guarded();
            [early.unwrap_or_else(&mut bare), guarded].map(|it| it.as_secs_f64())
        };
        Self((0..rounds).map(round).collect())
    }

    pub fn print_ratio(&self, work: &str) {
        self.print(work, |[bare, guarded]| guarded / bare, |ratio| format!("{ratio:.2}×"));
    }

    pub fn print_difference(&self, work: &str) {
        self.print(work, |[bare, guarded]| guarded - bare, |more| format!("+{}", seconds(more)));
    }

    fn print(&self, work: &str, compare: fn([f64; 2]) -> f64, show: fn(f64) -> String) {
        let [bare, guarded] =
            [0, 1].map(|side| seconds(quartiles(self.0.iter().map(|pair| pair[side]))[1]));
        let [low, median, high] = quartiles(self.0.iter().copied().map(compare)).map(show);
        println!("| {work} | {bare} | {guarded} | {median} | {low} to {high} |");
    }
}
