//! The manual still has the release's bytes. The codecs' own tests hold them to the manual.

use std::fs;
use std::path::Path;

use anyhow::{Result, ensure};

use crate::builds::{Build, FIXTURES, on_each_build};

on_each_build!(the_manual_has_every_vector);

/// Its operations stand alone, so a later release may append those of new facts.
const OPEN_ENDED: &str = "text facts";

/// The label of each fenced block, and its text without comments and spaces.
fn blocks(page: &str) -> impl Iterator<Item = (&str, String)> {
    page.split("```").skip(1).step_by(2).filter_map(|block| {
        let (label, body) = block.split_once('\n')?;
        let code = body.lines().filter_map(|line| line.split('#').next());
        Some((label, code.flat_map(str::split_whitespace).collect()))
    })
}

fn pages(folder: &Path) -> Result<Vec<String>> {
    let mut all = Vec::new();
    for entry in fs::read_dir(folder)? {
        match entry?.path() {
            path if path.is_dir() => all.extend(pages(&path)?),
            path if path.extension().is_some_and(|it| it == "md") => {
                all.push(fs::read_to_string(path)?)
            }
            _ => {}
        }
    }
    Ok(all)
}

fn the_manual_has_every_vector(build: Build) -> Result<()> {
    let frozen = fs::read_to_string(Path::new(FIXTURES).join("vectors.md"))?;
    let pages = pages(&build.sources().join("docs"))?;
    ensure!(blocks(&frozen).next().is_some(), "vectors.md has no vectors");
    for (label, old) in blocks(&frozen) {
        let is_kept = pages.iter().flat_map(|page| blocks(page)).any(|(other, new)| {
            other == label && (new == old || label == OPEN_ENDED && new.starts_with(&old))
        });
        ensure!(is_kept, "no `{label}` block in the manual is {old}");
    }
    Ok(())
}
