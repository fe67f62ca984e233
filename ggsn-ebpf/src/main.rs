//! The XDP program, and the TC programs for netfilter and multicast. The build script of
//! `ggsn-dataplane` compiles them for BPF and embeds them.
//!
//! XDP decides before it rewrites: a frame that it passes up is untouched and uncounted, so that
//! the slow path can handle it from the start.

#![cfg_attr(target_arch = "bpf", no_std, no_main, feature(asm_experimental_arch))]

cfg_select! {
    target_arch = "bpf" => {
        mod downlink;
        mod headers;
        mod kernel;
        mod logging;
        mod multicast;
        mod programs;
        mod routing;
        mod signalling;
        mod trace;
        mod uplink;
    }
    _ => {
        // Lets `cargo build --workspace` and similar commands work on the host.
        fn main() -> std::process::ExitCode {
            eprintln!("this is the kernel program; `cargo xtask build` builds it into `ggsn`");
            std::process::ExitCode::FAILURE
        }
    }
}
