//! Findings, and the report that lists them.

use std::fmt;

use interest::text::printable;
use serde::Serialize;

#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Level {
    Ok,
    /// It costs speed or precision, or matters only in some networks.
    Note,
    /// Wanted packets are being lost, or have been.
    Fault,
}

#[derive(Debug, Serialize)]
pub struct Finding {
    pub level: Level,
    /// Names the kind of finding, for programs.
    pub check: String,
    /// The interface, channel or neighbour that it is about.
    pub subject: String,
    pub text: String,
    pub remedy: Option<String>,
}

impl Finding {
    pub fn ok(check: &str, subject: &str, text: impl Into<String>) -> Self {
        let (subject, text) = (printable(subject), printable(&text.into()));
        Self { level: Level::Ok, check: check.into(), subject, text, remedy: None }
    }

    pub fn note(
        check: &str,
        subject: &str,
        text: impl Into<String>,
        remedy: impl AsRef<str>,
    ) -> Self {
        Self {
            level: Level::Note,
            remedy: Some(printable(remedy.as_ref())),
            ..Self::ok(check, subject, text)
        }
    }

    pub fn fault(
        check: &str,
        subject: &str,
        text: impl Into<String>,
        remedy: impl AsRef<str>,
    ) -> Self {
        Self::note(check, subject, text, remedy).at(Level::Fault)
    }

    pub fn at(self, level: Level) -> Self {
        Self { level, ..self }
    }
}

#[derive(Serialize)]
pub struct Report {
    pub faults: usize,
    /// The worst come last, where a terminal leaves them in sight.
    findings: Vec<Finding>,
}

impl Report {
    pub fn new(mut findings: Vec<Finding>) -> Self {
        findings.sort_by_key(|finding| finding.level);
        let faults = findings.iter().filter(|finding| finding.level == Level::Fault).count();
        Self { faults, findings }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for Finding { level, subject, text, remedy, .. } in &self.findings {
            let level = match level {
                Level::Ok => "ok",
                Level::Note => "note",
                Level::Fault => "FAULT",
            };
            writeln!(f, "{level:7}{subject}: {text}")?;
            remedy.iter().try_for_each(|remedy| writeln!(f, "{:7}Remedy: {remedy}", ""))?;
        }
        f.write_str(match self.faults {
            0 => "\nNo fault was found.",
            _ => "\nCounts do not go down. To see whether a remedy has worked, add `--watch 10s`.",
        })
    }
}
