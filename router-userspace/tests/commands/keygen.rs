//! `afspctl keygen`.

use toml::{Table, Value};

use crate::{Folder, first_line};

fn generate(options: &[&str]) -> Value {
    let file: Table = Folder::new().output(&[&["keygen"], options].concat()).parse().unwrap();
    file["key"][0].clone()
}

#[test]
fn each_key_is_new() {
    let (first, second) = (generate(&[]), generate(&[]));
    assert_eq!(first["role"].as_str(), Some("router"));
    assert_eq!(first["secret"].as_str().map(str::len), Some(64));
    assert!(first["id"] != second["id"] && first["secret"] != second["secret"]);
}

#[test]
fn a_host_key_has_its_name_and_may_not_exclude() {
    let key = generate(&["--role", "host", "--name", "Zoë's \"desk\""]);
    assert_eq!(key["name"].as_str(), Some("Zoë's \"desk\""));
    assert_eq!((key["role"].as_str(), key["exclude"].as_bool()), (Some("host"), Some(false)));
}

#[test]
fn a_long_name_is_refused() {
    let complaint = Folder::new().complaint(&["keygen", "--name", &"x".repeat(65)]);
    assert!(first_line(&complaint).ends_with("write 1 to 64 bytes"), "{complaint}");
}
