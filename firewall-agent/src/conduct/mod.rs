//! What a skill's behaviour says about it. Nothing here reads a clock: each call is given the time.

mod anomalies;
mod reputation;

pub use self::anomalies::{Anomaly, AnomalyKind, Baseline, Sighting, Watch};
pub use self::reputation::{Deed, Reputation};
