/// A context is a few small objects, and this allocator puts no header on them.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    ggsn::cli::main()
}
