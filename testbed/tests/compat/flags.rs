//! Commands and their flags, as `-h` shows them.

use std::process::Command;

use anyhow::Result;

use crate::builds::{Build, on_each_build, output};
use crate::listing::Listing;

on_each_build!(commands_keep_their_flags);

fn commands_keep_their_flags(build: Build) -> Result<()> {
    let mut listing = Listing::default();
    ["afspd", "afspctl"].iter().try_for_each(|program| list(&mut listing, build, &[program]))?;
    listing.check("flags.txt", build)
}

fn list(listing: &mut Listing, build: Build, words: &[&str]) -> Result<()> {
    let mut command = Command::new(build.programs().join(words[0]));
    let help = output(command.args(&words[1..]).arg("-h").env_clear())?;
    let (subject, mut section, mut arguments) = (words.join(" "), "", 0);
    for line in help.lines() {
        let Some(entry) = line.strip_prefix("  ").map(str::trim) else {
            section = line;
            continue;
        };
        let (usage, text) = entry.split_once("  ").unwrap_or((entry, ""));
        let usage = usage.split_once(", ").map_or(usage, |(short, long)| {
            listing.add(&subject, short);
            long
        });
        let name = match section {
            "Commands:" if usage == "help" => continue,
            "Commands:" => {
                list(listing, build, &[words, &[usage]].concat())?;
                continue;
            }
            "Arguments:" => {
                arguments += 1;
                format!("argument {arguments}")
            }
            // What a value is called is for people.
            _ => match usage.split_once('<') {
                Some((flag, _)) if flag.ends_with('[') => format!("{flag}VALUE]"),
                Some((flag, _)) => format!("{flag}VALUE"),
                None => usage.into(),
            },
        };
        let note = |label: &str| Some(text.split_once(label)?.1.split_once(']')?.0);
        // So is a default of several words.
        let default = note("[default: ").filter(|value| !value.contains(' '));
        let values = note("[possible values: ").into_iter().flat_map(|all| all.split(", "));
        let notes = values.map(|value| format!("may be {value}"));
        let notes = notes.chain(default.map(|value| format!("is {value} by default")));
        for note in
            notes.chain(note("[env: ").map(|it| format!("from {}", it.trim_end_matches('='))))
        {
            listing.add(&subject, format!("{name} {note}"));
        }
        listing.add(&subject, name);
    }
    Ok(())
}
