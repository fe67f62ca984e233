//! The floor: a featureless GTPv1 program, with as many contexts as the gateway has.

use std::net::Ipv4Addr;

use anyhow::Result;
use aya::programs::ProgramFd;
use ggsn_tests::{
    fixtures::from_gi,
    lab::{GN, GN_MAC, SERVER, SGSN, SGSN_MAC},
    packet::{frame, ip},
};
use rand::{SeedableRng, rngs::StdRng, seq::SliceRandom};

use super::{
    test_run::TestRun,
    testbed::{Direction, INNER_LEN, stride},
};

/// The program takes the number of a row from the lower 24 bits of a TEID or an address.
const FIRST: u32 = 10 << 24;

fn frame_for(key: u32, direction: Direction) -> Vec<u8> {
    let mobile = Ipv4Addr::from_bits(key);
    if direction == Direction::Down {
        return from_gi(&ip(SERVER, mobile).udp(INNER_LEN));
    }
    let g_pdu = [
        &[0x30, 0xff, 0, INNER_LEN as u8],
        &key.to_be_bytes(),
        &ip(mobile, SERVER).udp(INNER_LEN)[..],
    ]
    .concat();
    frame(SGSN_MAC, GN_MAC, &ip(SGSN, GN).udp_between(2152, 2152, &g_pdu))
}

/// The program for `count` contexts, and its feeder.
pub fn test_run(
    baselines: &[u8],
    count: u32,
    direction: Direction,
) -> Result<(TestRun, ProgramFd)> {
    let keys = (FIRST..FIRST + count).step_by(stride(count));
    let mut frames: Vec<_> = keys.clone().map(|key| frame_for(key, direction)).collect();
    frames.shuffle(&mut StdRng::seed_from_u64(6));
    let mut runner = TestRun::with_rows(baselines, "gn", &frames, count)?;
    runner.set_rows(keys.map(|key| (key - FIRST, [key; 2])))?;
    let program = runner.baseline(&format!("floor_{}", direction.name()))?;
    Ok((runner, program))
}
