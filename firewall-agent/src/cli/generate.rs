//! What a package ships beside the binary.

use std::io::{Write, stdout};
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::CommandFactory;
use clap_complete::Shell;

use super::Cli;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print the completions for a shell
    Completions {
        /// Which shell
        #[arg(value_name = "SHELL", ignore_case = true)]
        shell: Shell,
    },
    /// Write a man page for each command
    Man {
        /// Where to write them
        #[arg(value_name = "DIR")]
        directory: PathBuf,
    },
    /// Print the JSON Schema of a policy file
    Schema,
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut <Cli>::command(), "skillwall", &mut script);
            Ok(stdout().write_all(&script)?)
        }
        Command::Man { directory } => std::fs::create_dir_all(&directory)
            .and_then(|()| clap_mangen::generate_to(<Cli>::command(), &directory))
            .with_context(|| format!("cannot write to {}", directory.display())),
        Command::Schema => Ok(writeln!(stdout(), "{:#}", firewall_policy::schema())?),
    }
}
