//! Options that several commands have.

use std::path::{Path, PathBuf};

use afsp::{Auth, Client, Keys};
use anyhow::Result;
use clap::Args;
use interest::{Diagnostic, DiagnosticExt, Filter, Space, text};

#[derive(Args)]
pub struct FilterOptions {
    /// The content space: `dis`, `objects`, or a file
    #[arg(long)]
    pub space: String,
    /// The filter, such as 'force = 1 and near(36.0, -122.99, 5km)', or @FILE
    #[arg(long = "where", value_name = "FILTER")]
    pub filter: String,
}

impl FilterOptions {
    pub fn load(&self) -> Result<(Space, Filter)> {
        let space = Space::load(&self.space)?;
        let filter = parse("--where", &self.filter, |text| Filter::parse(text, &space))?;
        Ok((space, filter))
    }
}

/// Parses the value of an option, or with `@` before it the file of that name.
pub fn parse<T>(
    option: &str,
    value: &str,
    parser: impl Fn(&str) -> Result<T, Diagnostic>,
) -> Result<T, Diagnostic> {
    match value.strip_prefix('@') {
        Some(path) => parser(&text::read(Path::new(path))?).map_err(|error| error.within(path)),
        None => parser(value).map_err(|error| error.within(option)),
    }
}

#[derive(Args)]
pub struct ClientOptions {
    /// Sign with the first key of this file. SIGHUP reads it again
    #[arg(
        long,
        value_name = "FILE",
        required_unless_present = "no_auth",
        conflicts_with = "no_auth"
    )]
    pub key_file: Option<PathBuf>,
    /// Do not sign, for routers with auth = "none"
    #[arg(long)]
    no_auth: bool,
    /// Look for routers on this interface alone
    #[arg(long, value_name = "NAME")]
    pub interface: Option<String>,
}

impl ClientOptions {
    pub fn auth(&self) -> Result<Auth> {
        Ok(self.key_file.as_deref().map(Keys::load).transpose()?.map_or(Auth::None, Auth::Keys))
    }

    pub fn connect(&self) -> Result<Client> {
        Ok(Client::start(self.auth()?, self.interface.as_deref())?)
    }

    /// Routers do not answer what they cannot authenticate, so this is all that a host can know.
    pub fn no_router_message(&self) -> String {
        let auth = if self.no_auth { "has auth = \"none\"" } else { "has this key" };
        format!(
            "no router answers. Is afspd running on this link, and is it one that {auth}? `afspctl status` there counts the messages that it drops"
        )
    }
}
