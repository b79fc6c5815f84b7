//! A test's handle on a running probe.

use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};
use std::thread::JoinHandle;

use crate::step::{Outcome, Step};
use crate::{Ran, eventually};

pub struct Probe {
    /// `skillwall run`, or the probe itself if it was started bare.
    pub wrapper: Child,
    input: Option<ChildStdin>,
    output: BufReader<ChildStdout>,
    errors: Option<JoinHandle<String>>,
}

impl Probe {
    /// `command` ends in the probe's path. On return, the probe is running.
    #[track_caller]
    pub fn start(command: &mut Command) -> Self {
        let piped = command.arg("--serve").stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut wrapper = piped.stderr(Stdio::piped()).spawn().unwrap();
        let mut stderr = wrapper.stderr.take().unwrap();
        let errors = std::thread::spawn(move || {
            let mut text = String::new();
            stderr.read_to_string(&mut text).map(|_| text).unwrap()
        });
        let (input, output) =
            (wrapper.stdin.take(), BufReader::new(wrapper.stdout.take().unwrap()));
        let mut probe = Self { wrapper, input, output, errors: Some(errors) };
        probe.pid();
        probe
    }

    #[track_caller]
    pub fn attempt(&mut self, step: Step) -> Outcome {
        self.begin(step);
        self.outcome()
    }

    /// For a step that waits. Follow it with [`Self::outcome`].
    pub fn begin(&mut self, step: Step) {
        let line = serde_json::to_string(&step).unwrap() + "\n";
        let _ = self.input.as_ref().unwrap().write_all(line.as_bytes());
    }

    #[track_caller]
    pub fn outcome(&mut self) -> Outcome {
        let mut reply = String::new();
        self.output.read_line(&mut reply).unwrap();
        serde_json::from_str(&reply)
            .unwrap_or_else(|_| panic!("the probe ended: {:#?}", self.finish()))
    }

    /// A step that must succeed.
    #[track_caller]
    pub fn perform(&mut self, step: Step) -> u64 {
        let shown = format!("{step:?}");
        self.attempt(step).unwrap_or_else(|errno| panic!("{shown} failed with errno {errno}"))
    }

    #[track_caller]
    pub fn pid(&mut self) -> u64 {
        self.perform(Step::Pid)
    }

    /// Sends a byte on a kept connection to an echo server, and reads it back.
    pub fn echo(&mut self, handle: u64) -> Outcome {
        self.attempt(Step::Send(handle, 1)).and_then(|_| self.attempt(Step::Receive(handle, 1)))
    }

    /// Waits until each of a storm's steps has been tried again.
    pub fn let_storm_advance(&mut self, steps: usize) {
        for step in 0..steps {
            let mut tries = || {
                [false, true].map(|succeeded| self.perform(Step::StormCount { step, succeeded }))
            };
            let before = tries();
            eventually("the storm goes on", || tries() != before);
        }
    }

    /// Ends a storm, and checks that each step always passed, or never did. Returns the passes.
    #[track_caller]
    pub fn end_storm<const N: usize>(&mut self, passes: [bool; N]) -> [u64; N] {
        self.perform(Step::StopStorm);
        std::array::from_fn(|step| {
            let mut count = |succeeded| self.perform(Step::StormCount { step, succeeded });
            assert_eq!(count(!passes[step]), 0, "step {step} had the wrong outcome");
            assert!(count(passes[step]) > 0, "step {step} was never tried");
            count(true)
        })
    }

    /// The probe itself goes on.
    pub fn kill_wrapper(&mut self) {
        self.wrapper.kill().unwrap();
        self.wrapper.wait().unwrap();
    }

    /// Has the probe exit, and waits for its wrapper.
    pub fn finish(&mut self) -> Ran {
        self.input = None;
        let code = self.wrapper.wait().unwrap().code().unwrap_or(-1);
        let stderr = self.errors.take().map(|errors| errors.join().unwrap()).unwrap_or_default();
        Ran { code, stdout: String::new(), stderr }
    }
}

impl Drop for Probe {
    fn drop(&mut self) {
        self.input = None;
        // It may be in a step that will never end.
        if std::thread::panicking() {
            let _ = self.wrapper.kill();
        }
        let _ = self.wrapper.wait();
    }
}
