//! `generate`: the man page and shell completions, made from the commands themselves.

use std::io::Write;
use std::process::ExitCode;

use clap::CommandFactory;
use clap_complete::Shell;
use clap_mangen::Man;

#[derive(clap::Args)]
pub(super) struct Args {
    what: What,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum What {
    Man,
    Bash,
    Zsh,
    Fish,
}

pub(super) fn main(args: &Args) -> anyhow::Result<ExitCode> {
    let mut text = Vec::new();
    let mut complete =
        |shell| clap_complete::generate(shell, &mut super::Cli::command(), "metafresh", &mut text);
    match args.what {
        What::Bash => complete(Shell::Bash),
        What::Zsh => complete(Shell::Zsh),
        What::Fish => complete(Shell::Fish),
        What::Man => text = man_page()?.into_bytes(),
    }
    std::io::stdout().write_all(&text)?;
    Ok(ExitCode::SUCCESS)
}

/// One page, with a subsection for each command.
fn man_page() -> anyhow::Result<String> {
    let cli = super::Cli::command();
    let (main, mut roff) = (Man::new(cli.clone()), Vec::new());
    for section in [
        Man::render_title,
        Man::render_name_section,
        Man::render_synopsis_section,
        Man::render_options_section,
    ] {
        section(&main, &mut roff)?;
    }
    let mut page = String::from_utf8(roff)? + ".SH COMMANDS\n";
    for command in cli.get_subcommands() {
        let mut options = Vec::new();
        Man::new(command.clone().disable_help_flag(true)).render_options_section(&mut options)?;
        let about = command.get_about().map(ToString::to_string).unwrap_or_default();
        page += &format!(
            ".SS {}\n{about}\n{}",
            command.get_name(),
            String::from_utf8(options)?.replace(".SH OPTIONS\n", "")
        );
    }
    Ok(page + ".SH FILES\n/etc/metafresh/config.toml\n.SH SEE ALSO\n/usr/share/doc/metafresh/\n")
}
