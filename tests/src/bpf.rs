//! BPF maps as plain bytes, and programs on made-up packets.

use std::ffi::CString;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

const LOOKUP: i32 = 1;
const UPDATE: i32 = 2;
const DELETE: i32 = 3;
const NEXT_KEY: i32 = 4;
const OPEN_PIN: i32 = 7;
const TEST_RUN: i32 = 10;
const NEXT_MAP: i32 = 12;
const OPEN_MAP: i32 = 14;
const INFO: i32 = 15;

/// # Safety
/// Each address in `attribute` must be of a buffer as large as `command` needs.
unsafe fn call<const N: usize>(command: i32, attribute: &mut [u64; N]) -> io::Result<i32> {
    // SAFETY: the caller's promise.
    match unsafe { libc::syscall(libc::SYS_bpf, command, attribute.as_mut_ptr(), N * 8) } {
        ..0 => Err(io::Error::last_os_error()),
        result => Ok(result as i32),
    }
}

/// One that has the same value for every CPU.
pub struct Map {
    fd: OwnedFd,
    pub key_len: usize,
    pub value_len: usize,
}

impl Map {
    pub fn new(fd: OwnedFd) -> Self {
        let mut info = [0_u32; 4];
        let mut attribute = [fd.as_raw_fd() as u64 | 16 << 32, info.as_mut_ptr() as u64];
        // SAFETY: the length is that of `info`.
        unsafe { call(INFO, &mut attribute) }.unwrap();
        Self { fd, key_len: info[2] as usize, value_len: info[3] as usize }
    }

    pub fn pinned(path: &str) -> Self {
        let path = CString::new(path).unwrap();
        // SAFETY: the path ends in a zero, and the result is a new descriptor.
        Self::new(unsafe {
            OwnedFd::from_raw_fd(call(OPEN_PIN, &mut [path.as_ptr() as u64, 0]).unwrap())
        })
    }

    /// Gives `buffer`, as the command has left it.
    fn element(
        &self,
        command: i32,
        key: Option<&[u8]>,
        mut buffer: Vec<u8>,
    ) -> io::Result<Vec<u8>> {
        let len = [(DELETE, 0), (NEXT_KEY, self.key_len)].into_iter().find(|it| it.0 == command);
        assert_eq!(buffer.len(), len.map_or(self.value_len, |it| it.1));
        assert!(key.is_none_or(|it| it.len() == self.key_len));
        let second = if buffer.is_empty() { 0 } else { buffer.as_mut_ptr() as u64 };
        let mut attribute =
            [self.fd.as_raw_fd() as u64, key.map_or(0, |it| it.as_ptr() as u64), second];
        // SAFETY: the lengths were checked.
        unsafe { call(command, &mut attribute) }.map(|_| buffer)
    }

    pub fn get(&self, key: &[u8]) -> Vec<u8> {
        self.element(LOOKUP, Some(key), vec![0; self.value_len]).unwrap()
    }

    pub fn put_zeros(&self, key: &[u8]) -> io::Result<()> {
        self.element(UPDATE, Some(key), vec![0; self.value_len]).map(drop)
    }

    pub fn remove(&self, key: &[u8]) {
        let _ = self.element(DELETE, Some(key), Vec::new());
    }

    /// Fills a hash map with entries that belong to no run, as that many real ones would take
    /// minutes. Gives their keys.
    pub fn fill(&self) -> Vec<Vec<u8>> {
        let mut keys = Vec::new();
        loop {
            let mut key = (1 << 62 | keys.len() as u64).to_ne_bytes().to_vec();
            key.resize(self.key_len, 0);
            if let Err(error) = self.put_zeros(&key) {
                assert_eq!(error.raw_os_error(), Some(libc::E2BIG));
                return keys;
            }
            keys.push(key);
        }
    }

    pub fn keys(&self) -> Vec<Vec<u8>> {
        let after = |key: Option<&[u8]>| self.element(NEXT_KEY, key, vec![0; self.key_len]).ok();
        std::iter::successors(after(None), |key| after(Some(key))).collect()
    }
}

/// What all maps on this machine take together.
pub fn megabytes_of_maps() -> f64 {
    let after = |id: u64| {
        let mut attribute = [id];
        // SAFETY: it holds no address.
        unsafe { call(NEXT_MAP, &mut attribute) }.ok().map(|_| attribute[0] >> 32)
    };
    let bytes = |id| {
        // SAFETY: it holds no address, and the result is a new descriptor.
        let map = unsafe { OwnedFd::from_raw_fd(call(OPEN_MAP, &mut [id]).ok()?) };
        let about =
            std::fs::read_to_string(format!("/proc/self/fdinfo/{}", map.as_raw_fd())).ok()?;
        about.lines().find_map(|it| it.strip_prefix("memlock:")?.trim().parse::<f64>().ok())
    };
    std::iter::successors(after(0), |&id| after(id)).filter_map(bytes).sum::<f64>() / 1e6
}

/// `BPF_PROG_TEST_RUN`, on an IPv4 packet with this payload. Gives the program's result.
pub fn test_run(program: BorrowedFd<'_>, payload: &[u8]) -> u32 {
    let frame = [&[0; 12][..], &[8, 0, 0x45], &[0; 19], payload].concat();
    let mut attribute = [0; 10];
    attribute[..3].copy_from_slice(&[
        program.as_raw_fd() as u64,
        frame.len() as u64,
        frame.as_ptr() as u64,
    ]);
    // SAFETY: the length is that of `frame`, and no output is asked for.
    unsafe { call(TEST_RUN, &mut attribute) }.unwrap();
    (attribute[0] >> 32) as u32
}
