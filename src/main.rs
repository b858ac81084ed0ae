//! The `rangewatch` command.

fn main() -> std::process::ExitCode {
    rangewatch::cli::main()
}
