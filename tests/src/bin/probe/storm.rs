//! Steps that go on without pause while a test does something to the agent.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread::JoinHandle;

use skillwall_lab::step::Step;

#[derive(Default)]
pub struct Storm {
    is_over: Arc<AtomicBool>,
    /// For each step, its failures and its successes.
    counts: Vec<Arc<[AtomicU64; 2]>>,
    threads: Vec<JoinHandle<()>>,
}

impl Storm {
    pub fn start(&mut self, steps: Vec<Step>) -> u64 {
        for step in steps {
            let (is_over, counts) = (self.is_over.clone(), Arc::<[AtomicU64; 2]>::default());
            self.counts.push(counts.clone());
            self.threads.push(std::thread::spawn(move || {
                // The agent has work to do too, and may have only one processor.
                let _ = rustix::process::nice(10);
                while !is_over.load(SeqCst) {
                    let outcome = crate::perform(&step, &mut Default::default());
                    let succeeded =
                        outcome.is_ok_and(|it| it == 0 || matches!(step, Step::Ask(..)));
                    counts[usize::from(succeeded)].fetch_add(1, SeqCst);
                }
            }));
        }
        0
    }

    pub fn count(&self, step: usize, succeeded: bool) -> u64 {
        self.counts[step][usize::from(succeeded)].load(SeqCst)
    }

    pub fn stop(&mut self) -> u64 {
        self.is_over.store(true, SeqCst);
        self.threads.drain(..).for_each(|thread| thread.join().unwrap());
        0
    }
}
