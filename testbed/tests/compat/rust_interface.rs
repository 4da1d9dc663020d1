//! What `cargo doc -p afsp` shows. `cargo xtask compat` has run that for both builds.

use std::fs;
use std::path::Path;

use anyhow::{Result, ensure};

use crate::builds::Build;
use crate::listing::Listing;

/// Where rustdoc puts a signature, a variant, a field or the head of an `impl`.
const OPENINGS: [(&str, &str); 2] =
    [(r#"class="code-header">"#, "</h"), (r#"<span id="structfield."#, "</span>")];

fn without_tags(html: &str) -> String {
    let pieces = html.split('<').map(|piece| piece.split_once('>').map_or(piece, |(_, text)| text));
    let text = String::from_iter(pieces).replace("&lt;", "<").replace("&gt;", ">");
    text.replace("&amp;", "&").replace('§', "")
}

/// Callers depend neither on the names of parameters nor on the breaks of lines. For an item of
/// another crate, rustdoc spells out `Self` as `item`, and the error type of `io::Result`.
fn normalise(signature: &str, item: &str) -> String {
    let signature = signature.replace("Self", item).replace("<'a>", "").replace(", Error>", ">");
    let text = signature.replace('(', "( ").replace(')', " )").replace("const fn", "fn");
    let is_function = text.contains("fn ");
    let is_parameter =
        |word: &str| is_function && word.ends_with(':') && word == word.to_lowercase();
    let words = Vec::from_iter(text.split_whitespace().filter(|word| !is_parameter(word)));
    words.join(" ").replace(", )", " )").replace("( ", "(").replace(" )", ")")
}

fn list(listing: &mut Listing, folder: &Path, module: &str) -> Result<()> {
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let name = format!("{module}/{}", entry.file_name().display());
        if entry.file_type()?.is_dir() {
            list(listing, &entry.path(), &name)?;
            continue;
        }
        // Blanket implementations come from dependencies, and a redirect has none of the openings.
        let page = fs::read_to_string(entry.path())?;
        let own = page.split(r#"id="blanket-implementations""#).next().unwrap_or_default();
        for (opening, closing) in OPENINGS {
            for rest in own.split(opening).skip(1) {
                let html = rest.split(closing).next().unwrap_or_default();
                let signature =
                    normalise(&without_tags(html), name.split('.').nth(1).unwrap_or(""));
                // The head of its `impl` already says what a trait's method is.
                if !signature.starts_with("fn ") {
                    listing.add(&name, signature);
                }
            }
        }
    }
    Ok(())
}

#[test]
#[ignore = "cargo xtask compat"]
fn every_documented_item_is_kept() -> Result<()> {
    let [released, current] = [Build::Released, Build::Current].map(|build| {
        let mut listing = Listing::default();
        list(&mut listing, &build.programs().join("../doc/afsp"), "afsp").map(|()| listing)
    });
    let released = released?;
    ensure!(released.to_string().contains("pub fn join(Options)"), "cannot read rustdoc's pages");
    current?.has_all_of(released)
}
