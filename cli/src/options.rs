//! Options that several commands have.

use std::path::{Path, PathBuf};

use afsp::{Auth, Client, Keys};
use anyhow::Result;
use clap::Args;
use interest::{Diagnostic, DiagnosticExt, Filter, FilterExt, Parsed, Space, text};

use crate::Hangups;

#[derive(Args)]
#[allow(missing_docs, reason = "clap would show it")]
pub struct FilterOptions {
    /// The content space: `dis`, `objects`, or a file
    #[arg(long)]
    pub space: String,
    /// The filter, such as 'force = friendly and circle(36.0N, 122.99W, 5km)', or @FILE
    #[arg(long = "where", value_name = "FILTER")]
    pub filter: String,
}

impl FilterOptions {
    /// Reads both, and shows the filter's warnings.
    pub fn load(&self) -> Result<(Space, Filter)> {
        let space = Space::load(&self.space)?;
        let filter =
            parse("--where", &self.filter, |folder, text| Filter::parse_in(folder, text, &space))?;
        Ok((space, filter))
    }
}

/// Parses the value of an option, or with `@` before it the file of that name, and shows
/// its warnings.
pub fn parse<T>(
    option: &str,
    value: &str,
    parser: impl Fn(&Path, &str) -> Result<Parsed<T>, Diagnostic>,
) -> Result<T, Diagnostic> {
    let (origin, text, folder) = match value.strip_prefix('@') {
        Some(path) => (path, text::read(Path::new(path))?, Path::new(path).parent()),
        None => (option, value.into(), None),
    };
    let parsed = parser(folder.unwrap_or(Path::new("")), &text).map_err(|it| it.within(origin))?;
    parsed.warnings.into_iter().for_each(|warning| warn(&warning.within(origin)));
    Ok(parsed.filter)
}

/// Shows a warning on standard error.
pub fn warn(warning: &Diagnostic) {
    eprintln!("warning: {warning}");
}

#[derive(Args)]
#[allow(missing_docs, reason = "clap would show it")]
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
    /// Reads the keys.
    pub fn auth(&self) -> Result<Auth> {
        Ok(self.key_file.as_deref().map(Keys::load).transpose()?.map_or(Auth::None, Auth::Keys))
    }

    /// Acts on SIGHUP: passes the keys to `set` anew. Without a key file it gives false, and the
    /// command should end.
    pub fn reload(&self, set: impl FnOnce(Auth)) -> bool {
        if let Err(error) = self.auth().map(set) {
            eprintln!("the old keys stay in use: {error:#}");
        }
        self.key_file.is_some()
    }

    /// Does so at each SIGHUP, and ends when the command should.
    pub async fn reload_on(&self, hangups: &mut Hangups, set: impl Fn(Auth)) {
        hangups.next().await;
        while self.reload(&set) {
            hangups.next().await;
        }
    }

    /// Starts to look for routers.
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
