//! The `rangewatch` command.

fn main() -> std::process::ExitCode {
    rangewatch::cli::main(Vec::new(), std::env::args_os().skip(1).collect()).into()
}
