//! The key `remember`, through `afspctl validate`.

use crate::{Folder, first_line};

const CONFIG: &str = "auth = 'none'
interface = [{ name = 'lan0' }]
[[channel]]
name = 'exercise'
address = '239.1.2.3:3000'
space = 'dis'
remember = '12s'
";
const VALIDATE: [&str; 2] = ["validate", "a.toml"];

#[test]
fn each_fault_has_its_place() {
    let valid = Folder::new().with("a.toml", CONFIG).output(&VALIDATE);
    assert!(valid.starts_with("The config is valid."), "{valid}");

    let time = "write a time from \"1s\" to \"24h\", such as \"150s\", or `true`";
    for (from, to, place, message) in [
        ("'12s'", "12", "line 7, column 12", time),
        ("'12s'", "'0s'", "line 7, column 12", time),
        ("'dis'", "'objects'", "line 6, column 9", "`remember` needs to know what an entity is"),
        ("auth", "mode = 'filter-only'\nauth", "line 8, column 12", "only a router remembers"),
    ] {
        let complaint = Folder::new().with("a.toml", CONFIG.replace(from, to)).complaint(&VALIDATE);
        let start = format!("a.toml, {place}: {message}");
        assert!(first_line(&complaint).starts_with(&start), "{complaint}");
    }
}
