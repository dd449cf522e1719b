use std::process::ExitCode;

fn main() -> ExitCode {
    egmp::cli::main()
}
