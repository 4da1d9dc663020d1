//! What users write, and the payloads that spaces read.

use std::sync::LazyLock;

use afsp_proto::member::header::{PAYLOAD, Parts};
use interest::{Filter, Space, SpaceExt};

pub static DIS: LazyLock<Space> = LazyLock::new(|| Space::load("dis").expect("it is built in"));
pub static OBJECTS: LazyLock<Space> =
    LazyLock::new(|| Space::load("objects").expect("it is built in"));

/// A box must read back as it is printed.
pub fn filters(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    let _ = Filter::parse_exclusion(&text, &DIS).map_err(|error| error.to_string());
    let filter = Filter::parse(&text, &DIS).map_err(|error| error.to_string());
    for member in filter.iter().flat_map(Filter::boxes).take(8) {
        let printed = member.display(&DIS).to_string();
        let again = Filter::parse(&printed, &DIS).expect(&printed);
        assert_eq!(again.boxes(), std::slice::from_ref(member), "{printed}");
    }
}

pub fn keys(input: &[u8]) {
    let _ =
        afsp_proto::Keys::parse(&String::from_utf8_lossy(input)).map_err(|error| error.to_string());
}

/// A space's file, and after a zero a payload for it to read.
pub fn spaces(input: &[u8]) {
    let (text, payload) =
        input.split_at(input.iter().position(|byte| *byte == 0).unwrap_or(input.len()));
    if let Ok(space) =
        Space::parse(&String::from_utf8_lossy(text)).map_err(|error| error.to_string())
    {
        walk(&space, payload.get(1..).unwrap_or_default());
    }
}

pub fn records(input: &[u8]) {
    [&DIS, &OBJECTS].into_iter().for_each(|space| walk(space, input));
}

/// What the library reads of a content header, it must read again once it has written that.
pub fn headers(input: &[u8]) {
    let Some(parts) = Parts::read(input).filter(|it| it.payload.len() <= PAYLOAD) else { return };
    // Extensions could take it past the longest datagram.
    let parts = Parts { time: None, earlier: &[], ..parts };
    assert_eq!(Parts::read(&parts.write()), Some(parts));
}

/// Whatever a payload holds, a subscriber to everything gets it, and its keys are of their types.
fn walk(space: &Space, payload: &[u8]) {
    assert!(Filter::from_iter([interest::Hyperbox::all()]).matches(space, payload));
    for keys in space.records(payload).unwrap_or_default() {
        for (dimension, key) in space.dimensions().iter().zip(keys) {
            assert!(
                key.is_none_or(|key| dimension.scalar.keys().contains(&key)),
                "{dimension:?}: {key:?}"
            );
        }
    }
}
