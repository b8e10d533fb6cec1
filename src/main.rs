//! The `oftener` command.

fn main() -> std::process::ExitCode {
    oftener::cli::main()
}
