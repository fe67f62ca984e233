fn main() -> std::process::ExitCode {
    ggsn::cli::main()
}
