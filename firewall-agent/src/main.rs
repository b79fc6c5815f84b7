fn main() -> std::process::ExitCode {
    skillwall::main(cfg!(target_feature = "crt-static"))
}
