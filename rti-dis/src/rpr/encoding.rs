//! The encodings of IEEE 1516.2 and of the RPR FOM, in both directions at once.

use std::collections::BTreeMap;

use dis_rs::model::{
    ArticulatedPart, AttachedPart, ClockTime, EntityId, EntityType, Location, Orientation,
    VariableParameter, VectorF32,
};

use crate::names::{Key, Names};

/// Encoded attributes or parameters, by name.
pub type Values = BTreeMap<&'static str, Vec<u8>>;

/// Reads variables from [`Values`], or writes them there. A value that is absent changes nothing.
pub struct Fields<'a> {
    pub names: &'a Names,
    input: Option<&'a Values>,
    output: Values,
    /// The first value that could not be read.
    pub malformed: Option<&'static str>,
    /// The first name of an object that is not known.
    pub unknown: Option<String>,
}

impl<'a> Fields<'a> {
    pub fn reading(names: &'a Names, values: &'a Values) -> Self {
        Self { names, input: Some(values), output: Values::new(), malformed: None, unknown: None }
    }

    pub fn write(names: &'a Names, map: impl FnOnce(&mut Self)) -> Values {
        let mut fields =
            Self { names, input: None, output: Values::new(), malformed: None, unknown: None };
        map(&mut fields);
        fields.output
    }

    /// Whether it reads, and has no such value.
    pub fn lacks(&self, name: &str) -> bool {
        self.input.is_some_and(|all| !all.contains_key(name))
    }

    pub fn with(&mut self, name: &'static str, code: impl FnOnce(&mut Cursor)) {
        let input = match self.input.map(|all| all.get(name)) {
            Some(None) => return,
            input => input.flatten().map(|it| &it[..]),
        };
        let mut cursor = Cursor {
            names: self.names,
            input,
            output: Vec::new(),
            at: 0,
            is_bad: false,
            unknown: None,
        };
        code(&mut cursor);
        self.malformed = self.malformed.or(cursor.is_bad.then_some(name));
        self.unknown = self.unknown.take().or(cursor.unknown);
        if input.is_none() {
            self.output.insert(name, cursor.output);
        }
    }

    pub fn field(&mut self, name: &'static str, value: &mut impl Coded) {
        self.with(name, |cursor| value.code(cursor));
    }

    /// An enumeration that is encoded as an `N`.
    pub fn number<N: Coded + From<T>, T: Copy + From<N>>(
        &mut self,
        name: &'static str,
        it: &mut T,
    ) {
        self.with(name, |cursor| cursor.number::<N, T>(it));
    }

    /// The `RTIobjectId` of an entity.
    pub fn entity(&mut self, name: &'static str, entity: &mut EntityId) {
        let mut key = Key::from(*entity);
        self.field(name, &mut key);
        *entity = key.entity;
    }
}

/// A place in one value. Bytes after the last that is read are ignored, as senders differ on padding.
pub struct Cursor<'a> {
    names: &'a Names,
    input: Option<&'a [u8]>,
    output: Vec<u8>,
    at: usize,
    is_bad: bool,
    unknown: Option<String>,
}

impl<'a> Cursor<'a> {
    /// What is yet to be read, or `None` if it writes.
    pub fn rest(&self) -> Option<&'a [u8]> {
        self.input.map(|input| input.get(self.at..).unwrap_or_default())
    }

    /// Marks the value as malformed unless a condition holds.
    pub fn require(&mut self, condition: bool) {
        self.is_bad |= !condition;
    }

    pub fn align(&mut self, boundary: usize) {
        self.at = self.at.next_multiple_of(boundary);
    }

    pub fn bytes(&mut self, bytes: &mut [u8]) {
        match self.rest().map(|rest| rest.get(..bytes.len())) {
            Some(Some(read)) => bytes.copy_from_slice(read),
            Some(None) => self.is_bad = true,
            None => {
                self.output.resize(self.at, 0);
                self.output.extend(&*bytes);
            }
        }
        self.at += bytes.len();
    }

    pub fn number<N: Coded + From<T>, T: Copy + From<N>>(&mut self, value: &mut T) {
        let mut number = N::from(*value);
        number.code(self);
        *value = number.into();
    }

    pub fn record<const N: usize>(&mut self, fields: [&mut dyn Coded; N]) {
        fields.into_iter().for_each(|field| field.code(self));
    }
}

/// What has an RPR datatype.
pub trait Coded {
    fn code(&mut self, cursor: &mut Cursor);
}

macro_rules! numbers {
    ($($number:ty),*) => {$(
        impl Coded for $number {
            fn code(&mut self, cursor: &mut Cursor) {
                let mut bytes = self.to_be_bytes();
                cursor.align(bytes.len());
                cursor.bytes(&mut bytes);
                *self = Self::from_be_bytes(bytes);
            }
        }
    )*};
}
numbers!(u8, u16, u32, u64, i32, f32, f64);

macro_rules! records {
    ($($record:ty { $($($field:ident).+),* })*) => {$(
        impl Coded for $record {
            fn code(&mut self, cursor: &mut Cursor) {
                $(self.$($field).+.code(cursor);)*
            }
        }
    )*};
}
records! {
    ClockTime { hour, time_past_hour }
    EntityId { simulation_address.site_id, simulation_address.application_id, entity_id }
    Orientation { psi, theta, phi }
    VectorF32 { first_vector_component, second_vector_component, third_vector_component }
}

impl Coded for Location {
    fn code(&mut self, cursor: &mut Cursor) {
        cursor.record([&mut self.x_coordinate, &mut self.y_coordinate, &mut self.z_coordinate]);
        cursor.require(super::is_finite(super::position(*self)));
    }
}

/// `RPRboolean`, which is one octet.
impl Coded for bool {
    fn code(&mut self, cursor: &mut Cursor) {
        let mut octet = u8::from(*self);
        octet.code(cursor);
        *self = octet != 0;
    }
}

/// A lengthless array of octets.
impl Coded for Vec<u8> {
    fn code(&mut self, cursor: &mut Cursor) {
        cursor.rest().inspect(|rest| self.resize(rest.len(), 0));
        cursor.bytes(self);
    }
}

/// `RTIobjectId`: the object's name, and a zero.
impl Coded for Key {
    fn code(&mut self, cursor: &mut Cursor) {
        let Some(rest) = cursor.rest() else {
            return cursor.bytes(&mut (cursor.names.name(*self) + "\0").into_bytes());
        };
        let name = String::from_utf8_lossy(rest.split(|it| *it == 0).next().unwrap_or_default());
        cursor.at += name.len() + 1;
        let key = cursor.names.key(&name);
        cursor.unknown = key.is_none().then(|| name.into());
        *self = key.unwrap_or_default();
    }
}

impl Coded for EntityType {
    fn code(&mut self, cursor: &mut Cursor) {
        cursor.number::<u8, _>(&mut self.kind);
        cursor.number::<u8, _>(&mut self.domain);
        cursor.number::<u16, _>(&mut self.country);
        cursor.record([
            &mut self.category,
            &mut self.subcategory,
            &mut self.specific,
            &mut self.extra,
        ]);
    }
}

/// `ArticulatedParameterStructLengthlessArray`. RPR has only articulated and attached parts.
impl Coded for Vec<VariableParameter> {
    fn code(&mut self, cursor: &mut Cursor) {
        if cursor.rest().is_none() {
            return self.iter_mut().for_each(|part| code_part(part, cursor));
        }
        self.clear();
        while let Some(rest @ [_, ..]) = cursor.rest() {
            let mut part = match rest.get(4..8) {
                // A PDU counts them in one octet.
                _ if self.len() == usize::from(u8::MAX) => return cursor.require(false),
                Some([0, 0, 0, 0]) => VariableParameter::Articulated(ArticulatedPart::default()),
                Some([0, 0, 0, 1]) => VariableParameter::Attached(AttachedPart::default()),
                // The other kinds have no alternative, so nothing follows their discriminant.
                Some([0, 0, 0, 2..=4]) => {
                    cursor.at += 8;
                    continue;
                }
                _ => return cursor.require(false),
            };
            code_part(&mut part, cursor);
            self.push(part);
        }
    }
}

fn code_part(part: &mut VariableParameter, cursor: &mut Cursor) {
    match part {
        VariableParameter::Articulated(part) => {
            cursor.record([&mut part.change_indicator, &mut part.attachment_id, &mut 0_u32]);
            cursor.number::<u32, _>(&mut part.type_class);
            cursor.number::<u32, _>(&mut part.type_metric);
            part.parameter_value.code(cursor);
            // A PDU has their sum.
            cursor
                .require(u32::from(part.type_class) % 32 == 0 && u32::from(part.type_metric) < 32);
        }
        VariableParameter::Attached(part) => {
            cursor.number::<u8, _>(&mut part.detached_indicator);
            cursor.record([&mut part.attachment_id, &mut 1_u32]);
            cursor.number::<u32, _>(&mut part.parameter_type);
            part.attached_part_type.code(cursor);
        }
        _ => {}
    }
}
