//! The fast path does with a frame just what the general program does, or leaves it to that.

use std::{collections::BTreeSet, path::Path};

use anyhow::Result;
use aya::maps::{Map, ProgramArray};
use ggsn_tests::{
    fixtures::{Side, Testbed},
    lab::{INTERNET, Lab, SGSN, SGSN_V6},
    vm,
};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::dataplane::{
    differential::random_frame,
    fixtures::{GENERAL_PROGRAM, PROGRAM, Runner, XDP_DROP, XDP_PASS, pinned, wait_for_routes},
    headroom::instructions,
};

const PLAIN: [&str; 7] = [
    "GTPv0, IPv4",
    "GTPv0, IPv6",
    "GTPv1, IPv4",
    "IPv6 on an IPv4v6 context",
    "down GTPv0, IPv4",
    "down GTPv0, IPv6",
    "down GTPv1, IPv4",
];

/// From now on, what the fast path leaves to the general program is passed up instead.
pub fn cut_off_general_program() -> Result<()> {
    Ok(ProgramArray::try_from(Map::ProgramArray(pinned("jumps")?))?.clear_index(&0)?)
}

fn has_right_checksum(packet: &[u8]) -> bool {
    let (words, _) = packet[..20].as_chunks();
    words.iter().map(|&word| u32::from(u16::from_be_bytes(word))).sum::<u32>() % 0xffff == 0
}

/// Runs a frame through the fast path, between two runs through the general program. Returns how
/// many of the three have forwarded it, and whether the fast path has.
fn compare([fast, general]: &[Runner; 2], side: Side, frame: &[u8]) -> Result<(u64, bool)> {
    let runs @ [before, (verdict, output), after] =
        &[general.run(side, frame)?, fast.run(side, frame)?, general.run(side, frame)?];
    let shown = hex::encode(frame);
    match *verdict {
        XDP_PASS => assert_eq!(output, frame),
        XDP_DROP => assert_eq!(after.0, XDP_DROP, "{shown}"),
        _ => {
            assert_eq!((*verdict, output.len()), (before.0, before.1.len()), "{shown}");
            // Identifications, sequence numbers and their checksums differ from run to run.
            let mut octets = output.iter().zip(before.1.iter().zip(&after.1));
            assert!(
                octets.all(|(own, (before, after))| own == before || before != after),
                "{shown}"
            );
            assert!(output[12..14] != [8, 0] || has_right_checksum(&output[14..]), "{shown}");
        }
    }
    Ok((runs.iter().filter(|(verdict, _)| *verdict > XDP_PASS).count() as u64, *verdict > XDP_PASS))
}

fn runners(testbed: &Testbed) -> Result<[Runner; 2]> {
    wait_for_routes(&testbed.lab)?;
    testbed.lab.gateway.enter(|| {
        cut_off_general_program()?;
        Ok([Runner::new(PROGRAM)?, Runner::new(GENERAL_PROGRAM)?])
    })
}

/// `plain` names some fixtures that the fast path has to forward.
fn check_fixtures(testbed: &Testbed, plain: &[&str]) -> Result<()> {
    let (runners, mut volumes) = (runners(testbed)?, testbed.gateway.all_volumes()?);
    let mut taken = BTreeSet::new();
    // Three times, since the next hop may expire just before the fast path needs it.
    for fixture in testbed.fixtures().iter().flat_map(|fixture| [fixture; 3]) {
        let (forwarded, is_fast) =
            testbed.lab.gateway.enter(|| compare(&runners, fixture.side, &fixture.input))?;
        taken.extend(is_fast.then(|| fixture.description.clone()));
        for (name, direction, octets) in &fixture.counted {
            let volume = &mut volumes.get_mut(name).unwrap()[*direction as usize];
            *volume = (volume.0 + forwarded, volume.1 + forwarded * *octets as u64);
        }
    }
    assert_eq!(testbed.gateway.all_volumes()?, volumes);
    for &name in plain {
        assert!(taken.contains(name), "{name} is not in {taken:#?}");
    }
    Ok(())
}

#[test]
fn it_agrees_on_the_fixtures() -> Result<()> {
    check_fixtures(&Testbed::new("datapath = 'native'")?, &PLAIN)?;
    let over_ipv6 = Testbed::on(Lab::new()?, "datapath = 'native'", SGSN_V6.into())?;
    check_fixtures(&over_ipv6, &["up over IPv6", "100 octets down over IPv6"])
}

#[test]
fn it_agrees_on_the_fixtures_on_vlans() -> Result<()> {
    if !vm::kernel_has_vlans() {
        return vm::run_this_test();
    }
    check_fixtures(&Testbed::on(Lab::on_vlans()?, "datapath = 'native'", SGSN.into())?, &PLAIN)
}

#[test]
fn it_agrees_on_random_packets_and_on_damaged_ones() -> Result<()> {
    let testbed = Testbed::new("datapath = 'native'")?;
    let (runners, mut rng) = (runners(&testbed)?, StdRng::seed_from_u64(2152));
    let fixtures = testbed.fixtures();
    testbed.lab.gateway.enter(|| {
        let mut taken = 0;
        for turn in 0..40_000 {
            let fixture = &fixtures[turn % fixtures.len()];
            let (side, mut frame) = match turn % 3 {
                0 => (fixture.side, fixture.input.clone()),
                _ => random_frame(&testbed, &mut rng),
            };
            if turn % 2 == 0 {
                let (at, bit) =
                    (rng.random_range(0..frame.len().min(110)), 1 << rng.random_range(0..8));
                frame[at] ^= bit;
                // The opposite change in the next word leaves a header's checksum right.
                if let Some(next) = frame.get_mut(at + 2).filter(|_| rng.random()) {
                    *next ^= bit;
                }
            }
            taken += u32::from(compare(&runners, side, &frame)?.1);
        }
        assert!(taken > 4000, "it has taken only {taken}");
        Ok(())
    })
}

/// The budget that docs/development.md states, for a config without optional features.
#[test]
fn it_stays_within_its_budget() -> Result<()> {
    const MAX_INSTRUCTIONS: usize = 4700;
    const MAX_STACK: i16 = 224;
    const FRAME_POINTER: u8 = 10;
    let lab = Lab::new()?;
    let _gateway = lab.start(INTERNET)?;
    let loaded = lab.gateway.enter(|| instructions(Path::new(PROGRAM)))?;
    // Each place on the stack is stored to by the frame pointer and an offset.
    let is_store =
        |octets: &&[u8; 8]| matches!(octets[0] & 7, 2 | 3) && octets[1] & 15 == FRAME_POINTER;
    let stack = loaded
        .iter()
        .filter(is_store)
        .map(|octets| -i16::from_le_bytes([octets[2], octets[3]]))
        .max();
    println!("{} instructions, and {stack:?} octets of stack", loaded.len());
    assert!((1000..=MAX_INSTRUCTIONS).contains(&loaded.len()), "{} instructions", loaded.len());
    assert!(stack.is_some_and(|stack| stack <= MAX_STACK), "{stack:?} octets of stack");
    Ok(())
}
