//! Times an XDP program with `BPF_PROG_TEST_RUN`. Use all of this on the gateway's host.

use anyhow::{Context, Result, ensure};
use aya::{
    Ebpf, EbpfLoader,
    maps::{Array, ProgramArray},
    programs::{ProgramFd, TestRun as _, TestRunOptions, Xdp},
};
use nix::net::if_::if_nametoindex;

const MAX_FRAME_LEN: usize = 128;
const XDP_PASS: u32 = 2;
const XDP_TX: u32 = 3;
const XDP_REDIRECT: u32 = 4;

/// Nanoseconds of a test run of `program` on a frame that is not IP.
pub fn time_to_pass(program: &Xdp) -> Result<f64> {
    let options =
        TestRunOptions { data_in: Some(&[0; 64]), repeat: 200_000, ..TestRunOptions::default() };
    let result = program.test_run(options)?;
    ensure!(result.return_value == XDP_PASS, "the verdict is {}", result.return_value);
    Ok(result.duration.as_nanos() as f64)
}

/// The feeder program, with the frames that it hands in turn to the program under test.
pub struct TestRun {
    ebpf: Ebpf,
    first: Vec<u8>,
    ingress: u32,
    /// The packets in one test run: enough to put the caches into their steady state.
    pub packets: u32,
}

impl TestRun {
    /// The frames have one length, and come in on `device`.
    pub fn new(baselines: &[u8], device: &str, frames: &[Vec<u8>]) -> Result<Self> {
        Self::with_rows(baselines, device, frames, 1)
    }

    /// With room for so many contexts of the floor.
    pub fn with_rows(
        baselines: &[u8],
        device: &str,
        frames: &[Vec<u8>],
        rows: u32,
    ) -> Result<Self> {
        let (count, first) = (frames.len() as u32, frames[0].clone());
        let mut ebpf = EbpfLoader::new()
            .btf(None)
            .map_max_entries("FRAMES", count)
            .map_max_entries("ROWS", rows)
            .load(baselines)?;
        for (_, program) in ebpf.programs_mut() {
            <&mut Xdp>::try_from(program)?.load()?;
        }
        let mut rows: Array<_, [u8; MAX_FRAME_LEN]> =
            Array::try_from(ebpf.map_mut("FRAMES").context("no FRAMES")?)?;
        for (index, frame) in (0..).zip(frames) {
            ensure!(
                frame.len() == first.len() && frame.len() <= MAX_FRAME_LEN,
                "a frame of {} octets",
                frame.len()
            );
            let mut row = [0; MAX_FRAME_LEN];
            row[..frame.len()].copy_from_slice(frame);
            rows.set(index, row, 0)?;
        }
        Array::<_, [u32; 3]>::try_from(ebpf.map_mut("CURSOR").context("no CURSOR")?)?.set(
            0,
            [0, count, first.len() as u32],
            0,
        )?;
        Ok(Self {
            ebpf,
            first,
            ingress: if_nametoindex("trunk").or(if_nametoindex(device))?,
            packets: (2 * count).max(200_000),
        })
    }

    /// Gives rows of the floor their TEID and their address.
    pub fn set_rows(&mut self, mut rows: impl Iterator<Item = (u32, [u32; 2])>) -> Result<()> {
        let mut map =
            Array::<_, [u32; 16]>::try_from(self.ebpf.map_mut("ROWS").context("no ROWS")?)?;
        Ok(rows.try_for_each(|(index, words)| {
            map.set(index, std::array::from_fn(|n| words.get(n).copied().unwrap_or(0)), 0)
        })?)
    }

    fn program(&self, name: &str) -> Result<&Xdp> {
        Ok(self.ebpf.program(name).context("a baseline is missing")?.try_into()?)
    }

    pub fn baseline(&self, name: &str) -> Result<ProgramFd> {
        Ok(self.program(name)?.fd()?.try_clone()?)
    }

    /// Nanoseconds per packet, including the feeder's.
    fn run(&mut self, subject: &ProgramFd, verdicts: &[u32]) -> Result<f64> {
        ProgramArray::try_from(self.ebpf.map_mut("SUBJECT").context("no SUBJECT")?)?
            .set(0, subject, 0)?;
        let context =
            [0, self.first.len() as u32, 0, self.ingress, 0, 0].map(u32::to_ne_bytes).concat();
        let options = TestRunOptions {
            data_in: Some(&self.first),
            ctx_in: Some(&context),
            repeat: self.packets,
            ..TestRunOptions::default()
        };
        let result = self.program("feeder")?.test_run(options)?;
        ensure!(
            verdicts.contains(&result.return_value),
            "the verdict is {}, and not among {verdicts:?}",
            result.return_value
        );
        Ok(result.duration.as_nanos() as f64)
    }

    /// Nanoseconds a packet of the feeder with an empty program.
    pub fn overhead(&mut self) -> Result<f64> {
        self.run(&self.baseline("empty")?, &[XDP_PASS])
    }

    /// Nanoseconds a packet of the feeder with `subject`, which has to forward.
    pub fn total(&mut self, subject: &ProgramFd) -> Result<f64> {
        self.run(subject, &[XDP_TX, XDP_REDIRECT])
    }

    pub fn time(&mut self, subject: &ProgramFd) -> Result<f64> {
        Ok(self.total(subject)? - self.overhead()?)
    }
}
