//! Bare BPF instructions: those of a pinned program, and a program that uses up a frame's headroom and
//! then calls the gateway's, as a stingy driver would.

#![expect(unsafe_code, reason = "aya cannot load bare instructions")]

use std::{
    io,
    os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd},
    path::Path,
};

use anyhow::Result;
use aya::programs::ProgramInfo;
use nix::libc;

/// Of the 216 octets that a test run offers.
const TAKEN: i32 = 200;

fn bpf(command: i32, attributes: &[u64]) -> io::Result<i32> {
    let mut attributes = attributes.to_vec();
    // SAFETY: the kernel may read and write the attributes, and what they point to outlives the call.
    let result = unsafe {
        libc::syscall(libc::SYS_bpf, command, attributes.as_mut_ptr(), size_of_val(&attributes[..]))
    };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result as i32) }
}

fn open(command: i32, attributes: &[u64]) -> io::Result<OwnedFd> {
    // SAFETY: both commands that this is used for return a new descriptor.
    bpf(command, attributes).map(|fd| unsafe { OwnedFd::from_raw_fd(fd) })
}

fn pair(low: u32, high: u32) -> u64 {
    u64::from(high) << 32 | u64::from(low)
}

/// The instructions of the program that is pinned at `path`, as the verifier has left them.
pub fn instructions(path: &Path) -> Result<Vec<[u8; 8]>> {
    const GET_INFO: i32 = 15;
    let program = ProgramInfo::from_pin(path)?;
    let mut instructions = vec![[0; 8]; program.size_translated().unwrap_or(0) as usize / 8];
    // The type and the ID, the tag, the lengths of the two forms, and where each is to go.
    let mut info =
        [0, 0, pair(0, 8 * instructions.len() as u32), 0, instructions.as_mut_ptr() as u64];
    let program = program.fd()?;
    bpf(GET_INFO, &[pair(program.as_fd().as_raw_fd() as u32, 40), info.as_mut_ptr() as u64])?;
    Ok(instructions)
}

/// Pins the feeder for frames of `len` octets at `path`. It works while the returned map is open.
pub fn pin(program: impl AsFd, len: i32, path: &Path) -> Result<OwnedFd> {
    const MAP_CREATE: i32 = 0;
    const MAP_UPDATE: i32 = 2;
    const PROG_LOAD: i32 = 5;
    const OBJ_PIN: i32 = 6;
    const PROG_ARRAY: u32 = 3;
    const XDP: u32 = 6;

    let map = open(MAP_CREATE, &[pair(PROG_ARRAY, 4), pair(4, 1)])?;
    let (key, value) = (0u32, program.as_fd().as_raw_fd());
    bpf(MAP_UPDATE, &[map.as_raw_fd() as u64, &raw const key as u64, &raw const value as u64, 0])?;

    let instruction =
        |code: u32, to: u32, from: u32, value: i32| pair(code | to << 8 | from << 12, value as u32);
    let copy = |to, from| instruction(0xbf, to, from, 0);
    let set = |to, value| instruction(0xb7, to, 0, value);
    let call = |helper| instruction(0x85, 0, 0, helper);
    let resize = |helper| vec![copy(1, 6), set(2, -TAKEN), call(helper)];
    let through_stack = |helper, offset| {
        vec![
            copy(1, 6),
            set(2, offset),
            copy(3, 10),
            instruction(0x07, 3, 0, -256),
            set(4, len),
            call(helper),
        ]
    };
    let (adjust_head, adjust_tail, load_bytes, store_bytes, tail_call) = (44, 65, 189, 190, 12);
    let instructions = [
        vec![copy(6, 1)],
        resize(adjust_head),
        through_stack(load_bytes, TAKEN),
        through_stack(store_bytes, 0),
        resize(adjust_tail),
        vec![copy(1, 6), instruction(0x18, 2, 1, map.as_raw_fd()), 0, set(3, 0), call(tail_call)],
        vec![set(0, 0), instruction(0x95, 0, 0, 0)],
    ]
    .concat();
    // A tail call needs both programs to expect the same kind of attachment.
    const ATTACH_XDP: u32 = 37;
    let mut attributes = [0; 9];
    attributes[..3].copy_from_slice(&[
        pair(XDP, instructions.len() as u32),
        instructions.as_ptr() as u64,
        c"Dual MIT/GPL".as_ptr() as u64,
    ]);
    // And to take frames of several buffers, or not, alike.
    const HAS_FRAGS: u32 = 1 << 5;
    attributes[5] = pair(0, HAS_FRAGS);
    attributes[8] = pair(0, ATTACH_XDP);
    let feeder = open(PROG_LOAD, &attributes)?;
    let path = std::ffi::CString::new(path.as_os_str().as_encoded_bytes())?;
    bpf(OBJ_PIN, &[path.as_ptr() as u64, feeder.as_raw_fd() as u64])?;
    Ok(map)
}
