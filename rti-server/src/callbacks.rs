//! Callbacks on the wire. Each is the field of its number in a message that has no other.

use afsp_rti::{Callback, Ranges, RegistrationFailure};

use crate::protobuf::{Encode, Set};

pub const CONNECTION_LOST: u64 = 1;
pub const REPORT_FEDERATIONS: u64 = 2;
pub const REPORT_MEMBERS: u64 = 3;
pub const REPORT_NO_FEDERATION: u64 = 4;
const POINT_REGISTERED: u64 = 6;
const POINT_NOT_REGISTERED: u64 = 7;
const ANNOUNCE_POINT: u64 = 8;
const SYNCHRONIZED: u64 = 9;
pub const SAVE_STATUS: u64 = 14;
pub const RESTORE_STATUS: u64 = 21;
/// The number after each of these five is its opposite.
const START_REGISTRATION: u64 = 22;
const INTERACTIONS_ON: u64 = 24;
const NAME_RESERVED: u64 = 26;
const NAMES_RESERVED: u64 = 28;
const IN_SCOPE: u64 = 39;
const DISCOVER: u64 = 30;
const REFLECT: u64 = 31;
const INTERACTION: u64 = 33;
const DIRECTED_INTERACTION: u64 = 35;
const REMOVE: u64 = 37;
const PROVIDE: u64 = 41;
const UPDATES_ON: u64 = 42;
pub const ATTRIBUTE_TRANSPORTATION: u64 = 46;
pub const INTERACTION_TRANSPORTATION: u64 = 48;

fn conveyed(regions: Vec<Ranges>) -> Option<impl Encode> {
    let region = |ranges: Ranges| {
        Set(ranges.into_iter().map(|(dimension, range)| (dimension, (range.start, range.end))))
    };
    (!regions.is_empty()).then(|| Set(regions.into_iter().map(region)))
}

/// Appends a callback, or gives a line for the log in its place. `single_names` are the pending
/// reservations that were not made as a set.
pub fn put(
    callback: Callback,
    single_names: &mut Vec<String>,
    out: &mut Vec<u8>,
) -> Result<(), String> {
    let or_opposite = |number: u64, is_so: bool| number + u64::from(!is_so);
    match callback {
        Callback::SynchronizationPointRegistered { label, failure: None } => {
            (label,).put(POINT_REGISTERED, out);
        }
        Callback::SynchronizationPointRegistered { label, failure: Some(failure) } => {
            let reason: u32 = match failure {
                RegistrationFailure::LabelNotUnique => 0,
                RegistrationFailure::SetMemberNotJoined => 1,
            };
            (label, reason).put(POINT_NOT_REGISTERED, out);
        }
        Callback::AnnounceSynchronizationPoint { label, tag } => {
            (label, tag).put(ANNOUNCE_POINT, out);
        }
        Callback::FederationSynchronized { label, failed } => {
            (label, Set(failed)).put(SYNCHRONIZED, out);
        }
        Callback::NamesReserved { names, succeeded } => {
            let single = single_names.iter().position(|name| names == std::slice::from_ref(name));
            single.into_iter().for_each(|index| drop(single_names.remove(index)));
            let number = if single.is_some() { NAME_RESERVED } else { NAMES_RESERVED };
            Set(names).put(or_opposite(number, succeeded), out);
        }
        Callback::ObjectClassRelevance { class, is_wanted } => {
            (class,).put(or_opposite(START_REGISTRATION, is_wanted), out);
        }
        Callback::InteractionRelevance { class, is_wanted } => {
            (class,).put(or_opposite(INTERACTIONS_ON, is_wanted), out);
        }
        Callback::TurnUpdatesOn { object, attributes } => {
            (object, Set(attributes)).put(UPDATES_ON, out);
        }
        Callback::Discover { object, class, name } => {
            (object, class, name, object.owner()).put(DISCOVER, out);
        }
        Callback::Reflect { object, values, tag, transportation, regions } => {
            (object, Set(values), tag, transportation, object.owner(), conveyed(regions))
                .put(REFLECT, out);
        }
        Callback::Remove { object, tag } => (object, tag, object.owner()).put(REMOVE, out),
        Callback::Scope { object, attributes, is_in_scope } => {
            (object, Set(attributes)).put(or_opposite(IN_SCOPE, is_in_scope), out);
        }
        Callback::Provide { object, attributes, tag } => {
            (object, Set(attributes), tag).put(PROVIDE, out);
        }
        Callback::Interaction { class, target, values, tag, transportation, sender, regions } => {
            match target {
                Some(target) => (class, target, Set(values), tag, transportation, sender)
                    .put(DIRECTED_INTERACTION, out),
                None => (class, Set(values), tag, transportation, sender, conveyed(regions))
                    .put(INTERACTION, out),
            }
        }
        Callback::Warning(text) => return Err(text),
        other => return Err(format!("the protocol has no callback for {other:?}")),
    }
    Ok(())
}
