//! The benchmark's baseline programs, and the feeder that times a program. They are not shipped.

#![cfg_attr(target_arch = "bpf", no_std, no_main, feature(core_intrinsics))]
#![cfg_attr(target_arch = "bpf", expect(internal_features, reason = "BPF's atomic add"))]

#[cfg(target_arch = "bpf")]
mod floor;
#[cfg(target_arch = "bpf")]
mod programs;

#[cfg(not(target_arch = "bpf"))]
fn main() -> std::process::ExitCode {
    eprintln!("these are kernel programs; `cargo xtask bench` builds and runs them");
    std::process::ExitCode::FAILURE
}
