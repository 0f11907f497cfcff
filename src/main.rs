fn main() -> std::process::ExitCode {
    metafresh::cli::main()
}
