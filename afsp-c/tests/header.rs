//! The committed header against the Rust that it describes.

use std::fs;
use std::path::Path;

use cbindgen::{Builder, Config};

#[test]
fn the_header_is_up_to_date() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR"));
    let config = Config::from_file(folder.join("cbindgen.toml")).unwrap();
    let builder = Builder::new().with_config(config).with_src(folder.join("src/lib.rs"));
    let mut made = Vec::new();
    builder.generate().unwrap().write(&mut made);

    let committed = folder.join("include/afsp.h");
    if fs::read(&committed).unwrap() != made {
        let fresh = Path::new(env!("CARGO_TARGET_TMPDIR")).join("afsp.h");
        fs::write(&fresh, made).unwrap();
        panic!(
            "afsp.h has drifted. If the change breaks no program that was built on it, run\n\
             cp {} {}",
            fresh.display(),
            committed.display()
        );
    }
}
