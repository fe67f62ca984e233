//! The XDP program, and the TC programs that connect it to netfilter. The build script of
//! `ggsn-userspace` compiles them for BPF and embeds them.
//!
//! XDP decides before it rewrites: a frame that it passes up is untouched and uncounted, so that
//! the slow path can handle it from the start.

#![cfg_attr(target_arch = "bpf", no_std, no_main, feature(asm_experimental_arch))]

cfg_select! {
    target_arch = "bpf" => {
        mod conduit;
        mod domain;
        mod downlink;
        mod fib;
        mod frame;
        mod helpers;
        mod hook;
        mod hops;
        mod link;
        mod maps;
        mod outer;
        mod program;
        mod route;
        mod routines;
        mod settings;
        mod stray;
        mod sum;
        mod trace;
        mod transmit_errors;
        mod tunnel;
        mod unknown_peer;
        mod uplink;
        mod verdict;
        mod visitor;
    }
    _ => {
        // Lets `cargo build --workspace` and similar commands work on the host.
        fn main() -> std::process::ExitCode {
            eprintln!("this is the kernel program; `cargo xtask build` builds it into `ggsn`");
            std::process::ExitCode::FAILURE
        }
    }
}
