//! Which rules a program start matches. `firewall_policy::evaluate` says the same in plain Rust.

use firewall_common::event::Doubt;
use firewall_common::tables::RuleSet;

use super::arguments::Arguments;
use super::script::Script;
use super::{Hook, Scratch, path};
use crate::bpf::{Space, offset, peek};
use crate::run::Run;

#[repr(C)]
pub struct Sets {
    /// The rules that match. In the LSM hook, those that may, if their arguments do.
    pub matched: RuleSet,
    /// The rules that the current file's path satisfies.
    by_path: RuleSet,
}

#[inline(always)]
fn fill(set: &mut RuleSet, word: impl Fn(usize, u64) -> u64) {
    for (n, bits) in set.iter_mut().enumerate() {
        *bits = word(n, *bits);
    }
}

impl Scratch {
    /// Fills `sets.matched`, and the event's paths. `None` if something could not be read.
    #[inline(always)]
    pub(super) fn match_rules(&mut self, run: &Run, binprm: u64, hook: Hook) -> Option<()> {
        fill(&mut self.sets.matched, |_, _| 0);
        (self.scan.failed, self.text_len) = (0, 0);

        let program: u64 = peek(binprm + offset!(binprm_file));
        self.event.header.actor.executable = peek(program + offset!(file_dentry));
        let is_loader = path::is_dynamic_loader(program);
        let has_path = self.path.visible(program);
        self.event.program_len = self.log_path();
        if !has_path || is_loader {
            self.event.header.doubt = if is_loader { Doubt::Loader } else { Doubt::Path } as u8;
        }
        self.match_path(run, if has_path && !is_loader { program } else { 0 });
        match hook {
            Hook::Lsm => self.assume_arguments(),
            Hook::Kill => {
                let arguments = self.cursor.of_program()?;
                self.match_arguments(run, &if is_loader { Arguments::UNKNOWN } else { arguments });
            }
        }

        let mut arguments = Arguments::UNKNOWN;
        let mut script = 0;
        match self.search.find(binprm) {
            Script::None => return (self.scan.failed == 0).then_some(()),
            Script::Unknown => self.event.header.doubt = Doubt::Script as u8,
            Script::File(file) => {
                if self.path.visible(file) {
                    script = file;
                } else {
                    self.event.header.doubt = Doubt::Path as u8;
                }
                self.event.script_len = self.log_path();
                if hook == Hook::Kill {
                    arguments = self.cursor.of_script(binprm);
                }
            }
        }
        self.match_path(run, script);
        match hook {
            Hook::Lsm => self.assume_arguments(),
            Hook::Kill => self.match_arguments(run, &arguments),
        }
        (self.scan.failed == 0).then_some(())
    }

    /// Fills `sets.by_path` from the path that was just walked. `file` is 0 if it has none.
    #[inline(never)]
    fn match_path(&mut self, run: &Run, file: u64) {
        let (tables, policy) = (run.tables, &run.binding.policy);
        let set = |offset| tables.record::<RuleSet>(offset);
        let (Some(exec_rules), Some(any_path), Some(restrictive)) =
            (set(policy.exec_rules), set(policy.any_path), set(policy.restrictive))
        else {
            self.scan.failed = 1;
            return;
        };
        fill(&mut self.scan.wanted, |n, _| run.binding.rules[n] & exec_rules[n]);
        if file == 0 {
            fill(&mut self.scan.found, |n, _| any_path[n] | restrictive[n]);
        } else {
            fill(&mut self.scan.found, |n, _| any_path[n]);
            self.scan.run(tables, &policy.paths, Space::Kernel, self.path.text());
        }
        fill(&mut self.sets.by_path, |n, _| self.scan.found[n] & self.scan.wanted[n]);

        // The path before a bind mount is relative to a file system that may be mounted anywhere,
        // so it can stop a program but never admit one.
        if file != 0 && self.path.is_aliased() {
            fill(&mut self.scan.wanted, |n, wanted| wanted & restrictive[n]);
            if self.path.origin(file) {
                self.scan.run(tables, &policy.paths, Space::Kernel, self.path.text());
            } else {
                fill(&mut self.scan.found, |_, _| u64::MAX);
            }
            fill(&mut self.sets.by_path, |n, by| by | self.scan.found[n] & self.scan.wanted[n]);
        }
    }

    /// Adds to `sets.matched` the rules of `sets.by_path` that the arguments satisfy.
    #[inline(never)]
    fn match_arguments(&mut self, run: &Run, arguments: &Arguments) {
        let (tables, policy) = (run.tables, &run.binding.policy);
        let set = |offset| tables.record::<RuleSet>(offset);
        let (Some(any), Some(restrictive)) = (set(policy.any_arguments), set(policy.restrictive))
        else {
            self.scan.failed = 1;
            return;
        };
        if arguments.is_unknown() {
            fill(&mut self.scan.found, |n, _| any[n] | restrictive[n]);
        } else {
            fill(&mut self.scan.wanted, |n, _| self.sets.by_path[n]);
            fill(&mut self.scan.found, |n, _| any[n]);
            self.scan.run(
                tables,
                &policy.arguments,
                Space::User,
                (arguments.address, arguments.len),
            );
        }
        fill(&mut self.sets.matched, |n, had| had | self.sets.by_path[n] & self.scan.found[n]);
    }

    #[inline(always)]
    fn assume_arguments(&mut self) {
        fill(&mut self.sets.matched, |n, had| had | self.sets.by_path[n]);
    }
}
