//! Writes the man pages and shell completions into a folder that stands for `/usr/share`.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::CommandFactory;
use clap_complete::Shell;
use router_userspace::{ctl, daemon};

fn main() -> Result<()> {
    let share = PathBuf::from(std::env::args_os().nth(1).context("name a folder")?);
    let folder = |name: &str| fs::create_dir_all(share.join(name)).map(|()| share.join(name));
    let (afspd, afspctl) = (daemon::Arguments::command(), ctl::Arguments::command());
    clap_mangen::Man::new(afspd.clone()).section("8").generate_to(folder("man/man8")?)?;
    clap_mangen::generate_to(afspctl.clone(), folder("man/man1")?)?;
    let (pool, rti) = (pool_worker::Arguments::command(), rti_server::Arguments::command());
    clap_mangen::generate_to(pool.clone(), folder("man/man1")?)?;
    clap_mangen::generate_to(rti.clone(), folder("man/man1")?)?;
    for mut command in [afspd, afspctl, pool, rti] {
        let name = command.get_name().to_owned();
        for (shell, place, file) in [
            (Shell::Bash, "bash-completion/completions", name.clone()),
            (Shell::Zsh, "zsh/vendor-completions", format!("_{name}")),
            (Shell::Fish, "fish/vendor_completions.d", format!("{name}.fish")),
        ] {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut command, &name, &mut script);
            fs::write(folder(place)?.join(file), script)?;
        }
    }
    Ok(())
}
