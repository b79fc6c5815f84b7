//! The sum of what the test programs report.

use std::fmt;
use std::ops::Add;

use anyhow::{Context, Result, ensure};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Tally {
    pub passed: usize,
    failed: usize,
    ignored: usize,
}

impl Tally {
    /// From the output of any number of test programs. A test that is skipped fails them.
    pub fn read(output: &str) -> Result<Self> {
        let mut sum = Self::default();
        for (_, result) in output.lines().filter_map(|line| line.split_once("test result: ")) {
            let count = |outcome| {
                let number = result.split_once(outcome).and_then(|it| it.0.rsplit(' ').next());
                number
                    .and_then(|it| it.parse().ok())
                    .with_context(|| format!("cannot read {result:?}"))
            };
            sum = sum
                + Self {
                    passed: count(" passed;")?,
                    failed: count(" failed;")?,
                    ignored: count(" ignored;")?,
                };
        }
        ensure!(sum.failed + sum.ignored == 0, "{sum}");
        Ok(sum)
    }
}

impl Add for Tally {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            passed: self.passed + other.passed,
            failed: self.failed + other.failed,
            ignored: self.ignored + other.ignored,
        }
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} passed, {} failed, {} skipped", self.passed, self.failed, self.ignored)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn line(counts: &str) -> String {
        format!("test a ... ok\n\ntest result: {counts}; 0 measured; 92 filtered out\n")
    }

    #[test]
    fn programs_add_up_and_a_failure_or_a_skip_is_an_error() {
        let good = line("ok. 12 passed; 0 failed; 0 ignored");
        assert_eq!(
            Tally::read(&good.repeat(2)).unwrap().to_string(),
            "24 passed, 0 failed, 0 skipped"
        );
        for (counts, message) in [
            ("FAILED. 3 passed; 1 failed; 0 ignored", "15 passed, 1 failed, 0 skipped"),
            ("ok. 3 passed; 0 failed; 2 ignored", "15 passed, 0 failed, 2 skipped"),
            ("ok. 3 pas", "cannot read"),
        ] {
            let error = Tally::read(&(line(counts) + &good)).unwrap_err().to_string();
            assert!(error.starts_with(message), "{error}");
        }
    }
}
