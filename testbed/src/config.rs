//! Writing afspd's config.

use std::path::Path;

use anyhow::{Result, ensure};

use crate::CHANNEL;

/// A recipe for a router's config file.
///
/// By default it has the router's name and all its interfaces, `auth = "none"`, and the channel
/// `exercise` at [`CHANNEL`] with the space `dis`. Text is passed on unchecked, so that a test can
/// give afspd a faulty config.
///
/// ```
/// let config = testbed::Config::default()
///     .every_interface("path = 'tc'")
///     .interface("r2", "max-boxes = 4")
///     .append("[[interest]]\nchannel = 'exercise'\ninterface = 'h1'\nwhere = 'force = 1'");
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Config {
    auth: String,
    settings: Vec<String>,
    /// Lines for the named interface, or for all.
    interface_lines: Vec<(Option<String>, String)>,
    /// Interfaces of the topology, each with the one that the config names in its place.
    stand_ins: Vec<(String, String)>,
    omitted: Vec<String>,
    channels: String,
    appendix: Vec<String>,
    replacement: Option<String>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            auth: r#"auth = "none""#.into(),
            settings: Vec::new(),
            interface_lines: Vec::new(),
            stand_ins: Vec::new(),
            omitted: Vec::new(),
            channels: format!(
                "[[channel]]\nname = \"exercise\"\naddress = \"{CHANNEL}\"\nspace = \"dis\""
            ),
            appendix: Vec::new(),
            replacement: None,
        }
    }
}

impl Config {
    /// A file that has `run-dir`, then `toml`, and nothing else.
    pub fn verbatim(toml: impl Into<String>) -> Self {
        Self { replacement: Some(toml.into()), ..Self::default() }
    }

    /// Replaces the line `auth = "none"`.
    pub fn auth(self, line: impl Into<String>) -> Self {
        Self { auth: line.into(), ..self }
    }

    /// Adds a line at the top level, before any table.
    pub fn setting(mut self, line: impl Into<String>) -> Self {
        self.settings.push(line.into());
        self
    }

    /// Adds a line to the table of the interface `name`.
    pub fn interface(mut self, name: &str, line: impl Into<String>) -> Self {
        self.interface_lines.push((Some(name.into()), line.into()));
        self
    }

    /// Adds a line to the table of every interface.
    pub fn every_interface(mut self, line: impl Into<String>) -> Self {
        self.interface_lines.push((None, line.into()));
        self
    }

    /// Names another interface, such as a tunnel, in the place of `name`.
    pub fn replace_interface(mut self, name: &str, other: &str) -> Self {
        self.stand_ins.push((name.into(), other.into()));
        self
    }

    /// Leaves the interface `name` out.
    pub fn without_interface(mut self, name: &str) -> Self {
        self.omitted.push(name.into());
        self
    }

    /// Replaces the default `[[channel]]` table.
    pub fn channels(self, toml: impl Into<String>) -> Self {
        Self { channels: toml.into(), ..self }
    }

    /// Adds tables at the end.
    pub fn append(mut self, toml: impl Into<String>) -> Self {
        self.appendix.push(toml.into());
        self
    }

    pub(crate) fn render(
        &self,
        router: &str,
        run_dir: &Path,
        interfaces: &[&str],
    ) -> Result<String> {
        for name in self.interface_lines.iter().filter_map(|(name, _)| name.as_deref()) {
            let known = interfaces.contains(&name);
            ensure!(known, "there is no interface `{name}`, only {}", interfaces.join(", "));
        }
        let run_dir = format!("run-dir = \"{}\"", run_dir.display());
        if let Some(replacement) = &self.replacement {
            return Ok(format!("{run_dir}\n{replacement}\n"));
        }

        let mut lines = vec![run_dir, format!("name = \"{router}\""), self.auth.clone()];
        lines.extend_from_slice(&self.settings);
        for &interface in interfaces.iter().filter(|it| !self.omitted.contains(&it.to_string())) {
            let stand_in = self.stand_ins.iter().find(|(name, _)| name == interface);
            let named = stand_in.map_or(interface, |(_, other)| other);
            lines.push(format!("\n[[interface]]\nname = \"{named}\""));
            for (name, line) in &self.interface_lines {
                if name.as_deref().is_none_or(|name| name == interface) {
                    lines.push(line.clone());
                }
            }
        }
        let tables = [&self.channels].into_iter().chain(&self.appendix);
        lines.extend(tables.map(|table| format!("\n{table}")));
        Ok(lines.join("\n") + "\n")
    }
}

#[cfg(test)]
mod tests {
    use toml::{Table, toml};

    use super::*;

    fn rendered(config: Config) -> Result<Table> {
        Ok(config.render("r1", Path::new("/run/x"), &["r2", "h1"])?.parse()?)
    }

    #[test]
    fn each_line_lands_in_its_table() {
        let config = Config::default()
            .auth("key-file = 'keys'")
            .setting("top = 1")
            .every_interface("path = 'tc'")
            .interface("r2", "max-boxes = 4")
            .append("[[follow]]\nradius = '2km'");
        let expected = toml! {
            run-dir = "/run/x"
            name = "r1"
            key-file = "keys"
            top = 1
            interface = [{ name = "r2", path = "tc", max-boxes = 4 }, { name = "h1", path = "tc" }]
            channel = [{ name = "exercise", address = "239.1.2.3:3000", space = "dis" }]
            follow = [{ radius = "2km" }]
        };
        assert_eq!(rendered(config).unwrap(), expected);
    }

    #[test]
    fn verbatim_text_gains_only_the_run_dir() {
        let expected = toml! {
            run-dir = "/run/x"
            typo = 1
        };
        assert_eq!(rendered(Config::verbatim("typo = 1")).unwrap(), expected);
    }

    #[test]
    fn a_line_for_an_absent_interface_is_refused() {
        let error = rendered(Config::default().interface("r9", "max-boxes = 4")).unwrap_err();
        assert_eq!(error.to_string(), "there is no interface `r9`, only r2, h1");
    }
}
