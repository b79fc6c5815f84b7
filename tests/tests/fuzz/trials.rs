//! The kernel's readers, verified and compiled as they are in the hooks, behind `BPF_PROG_TEST_RUN`.

use std::os::fd::AsFd;

use aya::Ebpf;
use aya::programs::CgroupSkb;
use bytemuck::Pod;
use rand::RngExt;
use rand::rngs::StdRng;
use skillwall_lab::bpf::{Map, test_run};
use skillwall_lab::prepared;

pub struct Trials(Ebpf);

impl Trials {
    /// Its maps are its own, and nothing is attached.
    pub fn load(programs: &[&str]) -> Self {
        let mut loaded = Ebpf::load_file(prepared("TRIAL_PROGRAMS")).unwrap();
        for name in programs {
            <&mut CgroupSkb>::try_from(loaded.program_mut(name).unwrap()).unwrap().load().unwrap();
        }
        Self(loaded)
    }

    pub fn map(&self, name: &str) -> Map {
        let (aya::maps::Map::Array(map) | aya::maps::Map::HashMap(map)) = self.0.map(name).unwrap()
        else {
            panic!("{name} is of another kind")
        };
        Map::new(map.fd().as_fd().try_clone_to_owned().unwrap())
    }

    /// Gives a program the stream in random pieces, for as long as the value of `state` wants more.
    /// Returns that value.
    pub fn feed<T: Pod>(
        &self,
        program: &str,
        state: &Map,
        mut stream: &[u8],
        random: &mut StdRng,
        wants_more: fn(&T) -> bool,
    ) -> T {
        let program = self.0.program(program).unwrap().fd().unwrap();
        let longest = 1 << random.random_range(3..11);
        loop {
            let value = bytemuck::pod_read_unaligned(&state.get(&[0; 4]));
            if stream.is_empty() || !wants_more(&value) {
                return value;
            }
            let piece = stream.split_off(..random.random_range(1..=longest).min(stream.len()));
            assert_eq!(test_run(program.as_fd(), piece.unwrap()), 1);
        }
    }
}
