//! `peelfs manuals`: man pages and shell completions, made from the same definitions as the help.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use clap::CommandFactory;
use clap_complete::Shell;

use super::args::Cli;
use crate::text::shown;

fn write_pages(command: &clap::Command, directory: &Path) -> std::io::Result<()> {
    let (page, mut roff) = (clap_mangen::Man::new(command.clone()), Vec::new());
    page.render(&mut roff)?;
    // What follows the options is laid out in columns already, and must not be filled.
    let roff = String::from_utf8_lossy(&roff).replace(".SH EXTRA\n", ".SH NOTES\n.nf\n");
    fs::write(directory.join(page.get_filename()), roff)?;
    command.get_subcommands().try_for_each(|command| write_pages(command, directory))
}

pub fn run(share: &Path) -> Result<()> {
    let write = || -> std::io::Result<()> {
        let place = |directory| fs::create_dir_all(share.join(directory)).map(|()| share.join(directory));
        let mut program = Cli::command().disable_help_subcommand(true);
        program.build();
        write_pages(&program, &place("man/man1")?)?;
        let shells = [
            (Shell::Bash, "bash-completion/completions", "peelfs"),
            (Shell::Zsh, "zsh/vendor-completions", "_peelfs"),
            (Shell::Fish, "fish/vendor_completions.d", "peelfs.fish"),
        ];
        for (shell, directory, name) in shells {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "peelfs", &mut script);
            fs::write(place(directory)?.join(name), script)?;
        }
        Ok(())
    };
    write().with_context(|| {
        format!("the manuals cannot be written under {}; name a directory that you may write to", shown(share))
    })
}
