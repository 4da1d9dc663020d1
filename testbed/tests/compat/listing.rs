//! Lists of what a build offers. A later build may add to one, but take nothing from it.
//!
//! In a file, each subject has a line, and its items follow, indented and parted by `;`.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::{env, fmt, fs};

use anyhow::{Context, Result, ensure};

use crate::builds::{Build, FIXTURES};

const WIDTH: usize = 100;

#[derive(Default)]
pub struct Listing(BTreeMap<String, BTreeSet<String>>);

impl Listing {
    pub fn add(&mut self, subject: impl Into<String>, item: impl Into<String>) {
        self.0.entry(subject.into()).or_default().insert(item.into());
    }

    /// Fails unless it has all that the fixture `name` has. Under `cargo xtask compat --record`,
    /// the release's listing first becomes the fixture.
    pub fn check(&self, name: &str, build: Build) -> Result<()> {
        let path = Path::new(FIXTURES).join(name);
        if build == Build::Released && env::var_os("RECORD").is_some() {
            fs::write(&path, self.to_string())?;
        }
        let text = fs::read_to_string(&path).with_context(|| format!("cannot read {name}"))?;
        self.has_all_of(Self::parse(&text)).with_context(|| format!("{name} is not kept"))
    }

    pub fn has_all_of(&self, released: Self) -> Result<()> {
        ensure!(!released.0.is_empty(), "the release's listing is empty");
        let (mut gone, mut new) = (Self::default(), Self::default());
        for (subject, old) in released.0 {
            let ours = self.0.get(&subject).cloned().unwrap_or_default();
            if !old.is_subset(&ours) {
                gone.0.insert(subject.clone(), &old - &ours);
                new.0.insert(subject, &ours - &old);
            }
        }
        ensure!(gone.0.is_empty(), "gone:\n{gone}\nnew there:\n{new}");
        Ok(())
    }

    fn parse(text: &str) -> Self {
        let (mut listing, mut subject) = (Self::default(), "");
        for line in text.lines() {
            match line.strip_prefix(' ') {
                Some(items) => {
                    items.split_terminator(';').for_each(|item| listing.add(subject, item.trim()))
                }
                None => subject = line,
            }
        }
        listing
    }
}

impl fmt::Display for Listing {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        for (subject, items) in &self.0 {
            write!(f, "{subject}")?;
            let mut column = WIDTH;
            for item in items {
                if column + item.len() + 2 > WIDTH {
                    write!(f, "\n   ")?;
                    column = 3;
                }
                write!(f, " {item};")?;
                column += item.len() + 2;
            }
            writeln!(f)?;
        }
        Ok(())
    }
}
