//! The limits of a running agent, at their edges and just past them, with a cap on its memory and on
//! its processor time.

mod agent;
mod names;
mod pods;
mod servers;

use rustix::process::{Pid, Resource, Rlimit, prlimit};
use skillwall_lab::{Lab, policy};

const ANY_CALL: &str = "tool_name_glob: '*', verdict: allow";

fn capped_lab(rules: &[&str]) -> Lab {
    capped(Lab::with(&policy(rules)))
}

fn capped(lab: Lab) -> Lab {
    for (resource, most) in [(Resource::Data, 1 << 30), (Resource::Cpu, 60)] {
        let limit = Rlimit { current: Some(most), maximum: Some(most) };
        prlimit(Pid::from_raw(lab.agent_pid() as i32), resource, limit).unwrap();
    }
    lab
}
