//! Money, exactly: a whole number of billionths of a cent.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::limits::AMOUNT_CENTS;
use crate::printable::quoted;

const DIGITS: usize = 9;
const PER_CENT: u64 = 10_u64.pow(DIGITS as u32);

/// Serializes as its billionths.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Cents(u64);

impl Cents {
    pub const fn whole(cents: u64) -> Self {
        Self(cents.saturating_mul(PER_CENT))
    }

    pub const fn from_billionths(billionths: u64) -> Self {
        Self(billionths)
    }

    pub const fn billionths(self) -> u64 {
        self.0
    }

    pub const fn saturating_add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }

    /// For JSON and metrics.
    pub fn to_f64(self) -> f64 {
        self.0 as f64 / PER_CENT as f64
    }
}

impl FromStr for Cents {
    type Err = String;

    /// Takes any decimal number. One finer than a billionth of a cent is rounded to the nearest.
    fn from_str(text: &str) -> Result<Self, String> {
        let refuse = |fault: &str| Err(format!("{} {fault}", quoted(text)));
        let number = match text.parse::<f64>() {
            Ok(number) if number.is_finite() => number,
            _ => return refuse("is not a number of cents"),
        };
        if number < 0.0 {
            return refuse("is negative");
        }
        if number > AMOUNT_CENTS as f64 {
            return refuse(&format!("is more than the limit of {AMOUNT_CENTS} cents"));
        }
        // The shortest decimal that reads back as `number` is the one that was written.
        let mut decimal = number.abs().to_string();
        if decimal.split_once('.').is_some_and(|(_, fraction)| fraction.len() > DIGITS) {
            decimal = format!("{number:.DIGITS$}");
        }
        let (whole, fraction) = decimal.split_once('.').unwrap_or((&decimal, ""));
        match format!("{whole}{fraction:0<DIGITS$}").parse() {
            Ok(0) if number > 0.0 => refuse("is less than a billionth of a cent"),
            Ok(billionths) => Ok(Self(billionths)),
            Err(_) => refuse("is not a number of cents"),
        }
    }
}

impl fmt::Display for Cents {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = format!("{}.{:0DIGITS$}", self.0 / PER_CENT, self.0 % PER_CENT);
        f.pad(text.trim_end_matches('0').trim_end_matches('.'))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn decimals_are_exact() {
        for (text, billionths, shown) in [
            ("0.1", 100_000_000, "0.1"),
            ("100", 100 * PER_CENT, "100"),
            ("0", 0, "0"),
            ("-0", 0, "0"),
            ("1e-3", 1_000_000, "0.001"),
            ("0.30000000000000004", 300_000_000, "0.3"),
            ("9999999999.99", 9_999_999_999_990_000_000, "9999999999.99"),
        ] {
            let cents: Cents = text.parse().unwrap();
            assert_eq!((cents.billionths(), cents.to_string().as_str()), (billionths, shown));
        }
    }

    #[test]
    fn what_is_no_amount_is_refused() {
        for bad in ["", "-1", "NaN", "inf", "1e30", "1e-12", "5c", "1,5"] {
            assert!(bad.parse::<Cents>().is_err(), "{bad}");
        }
    }
}
