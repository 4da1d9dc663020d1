//! Random spaces, boxes and payloads, and what the manual says they mean. It reaches the product
//! only as text, and shares no code with it.

use std::fmt::Write;

use rand::prelude::*;

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Value {
    Integer(i128),
    Float(f64),
}

#[derive(Clone, Copy)]
struct Type {
    letter: char,
    width: usize,
    little: bool,
}

impl Type {
    fn name(self) -> String {
        let order = if self.width == 1 {
            ""
        } else if self.little {
            "le"
        } else {
            "be"
        };
        format!("'{}{}{order}'", self.letter, 8 * self.width)
    }

    fn read(self, bytes: &[u8], at: usize) -> Option<Value> {
        let mut bytes = bytes.get(at..at + self.width)?.to_vec();
        if self.little {
            bytes.reverse();
        }
        let bits = bytes.iter().fold(0u64, |bits, &byte| bits << 8 | u64::from(byte));
        let value = match (self.letter, self.width) {
            ('f', 4) => Value::Float(f32::from_bits(bits as u32).into()),
            ('f', _) => Value::Float(f64::from_bits(bits)),
            ('i', _) if bytes[0] >= 0x80 => {
                Value::Integer(i128::from(bits) - (1 << (8 * self.width)))
            }
            _ => Value::Integer(bits.into()),
        };
        (!matches!(value, Value::Float(float) if float.is_nan())).then_some(value)
    }

    fn encode(self, bits: u64) -> Vec<u8> {
        if self.little {
            bits.to_le_bytes()[..self.width].to_vec()
        } else {
            bits.to_be_bytes()[8 - self.width..].to_vec()
        }
    }

    /// Mostly values near zero, so that boxes and records meet; sometimes extreme or any.
    fn random(self, rng: &mut impl Rng) -> Vec<u8> {
        let specials = [-0.0, f64::INFINITY, f64::NEG_INFINITY, f64::NAN, 1e-40, 3e38];
        let small = rng.random_range(-20..=20i64);
        let float =
            if rng.random_bool(0.1) { *specials.choose(rng).unwrap() } else { small as f64 * 0.75 };
        let sign = 1 << (8 * self.width - 1);
        self.encode(match (self.letter, self.width) {
            _ if rng.random_bool(0.1) => {
                *[rng.random(), u64::MAX, sign, sign - 1].choose(rng).unwrap()
            }
            ('f', 4) => (float as f32).to_bits().into(),
            ('f', _) => float.to_bits(),
            ('i', _) => small as u64,
            _ => (small + 20) as u64,
        })
    }
}

/// Where each dimension is, if anywhere.
type Fields = Vec<Option<usize>>;

enum Framing {
    Single,
    Fixed,
    Length { field: Type, unit: usize, plus: usize },
}

pub struct Model {
    types: Vec<Type>,
    header: usize,
    in_header: Fields,
    in_every_record: Fields,
    /// The discriminator is the first two bytes. Each layout has its value, and may be a companion.
    layouts: Vec<(u16, bool, Fields)>,
    framing: Framing,
    align: usize,
}

const DISCRIMINATOR: Type = Type { letter: 'u', width: 2, little: true };
const LENGTH_AT: usize = 2;
const RECORD: usize = 48;

/// A dimension and its inclusive range.
pub type Test = (usize, Value, Value);

impl Model {
    pub fn random(rng: &mut impl Rng) -> Self {
        let kinds = [
            ('u', 1),
            ('u', 2),
            ('u', 4),
            ('u', 8),
            ('i', 1),
            ('i', 2),
            ('i', 4),
            ('i', 8),
            ('f', 4),
            ('f', 8),
        ];
        let count = *[1, 2, 3, 5, 9, 16].choose(rng).unwrap();
        let types: Vec<_> = (0..count)
            .map(|_| {
                kinds
                    .choose(rng)
                    .map(|&(letter, width)| Type { letter, width, little: rng.random() })
                    .unwrap()
            })
            .collect();
        let header = *[0, 0, 11, 16].choose(rng).unwrap();
        let (mut in_header, mut in_every_record) = (vec![None; count], vec![None; count]);
        let mut layouts: Vec<_> = (0..*[1, 3, 31].choose(rng).unwrap())
            .map(|n| (n * 257 + 1, rng.random_bool(0.15), vec![None; count]))
            .collect();
        for dimension in 0..count {
            match rng.random_range(0..5) {
                0 if header > 0 => in_header[dimension] = Some(rng.random_range(0..=header - 8)),
                1 => in_every_record[dimension] = Some(rng.random_range(4..=RECORD - 8)),
                _ => {
                    for (n, (.., fields)) in layouts.iter_mut().enumerate() {
                        fields[dimension] =
                            (n == 0 || rng.random()).then(|| rng.random_range(4..=RECORD - 8));
                    }
                }
            }
        }
        let framing = match rng.random_range(0..5) {
            0 => Framing::Single,
            1 => Framing::Fixed,
            _ => Framing::Length {
                field: Type { letter: 'u', width: rng.random_range(1..=2), little: rng.random() },
                unit: *[1, 1, 4].choose(rng).unwrap(),
                plus: *[0, 0, 4].choose(rng).unwrap(),
            },
        };
        let align = if matches!(framing, Framing::Length { .. }) {
            *[1, 8].choose(rng).unwrap()
        } else {
            1
        };
        Self { types, header, in_header, in_every_record, layouts, framing, align }
    }

    pub fn space_file(&self) -> String {
        let table = |fields: &Fields| {
            let pairs =
                fields.iter().enumerate().filter_map(|(n, at)| Some(format!("d{n} = {}", (*at)?)));
            format!("fields = {{ {} }}\n", pairs.collect::<Vec<_>>().join(", "))
        };
        let mut text = "name = 'random'\nbyte-order = 'big'\n[dimensions]\n".to_owned();
        self.types
            .iter()
            .enumerate()
            .for_each(|(n, kind)| writeln!(text, "d{n} = {}", kind.name()).unwrap());
        if self.header > 0 {
            text += &format!("[header]\nsize = {}\n{}", self.header, table(&self.in_header));
        }
        text += &format!(
            "[record]\ndiscriminator = {{ offset = 0, type = {} }}\n",
            DISCRIMINATOR.name()
        );
        text += &match self.framing {
            Framing::Single => String::new(),
            Framing::Fixed => format!("size = {RECORD}\n"),
            Framing::Length { field, unit, plus } => format!(
                "length = {{ offset = {LENGTH_AT}, type = {}, unit = {unit}, plus = {plus} }}\nalign = {}\n",
                field.name(),
                self.align
            ),
        };
        text += &table(&self.in_every_record);
        for (when, companion, fields) in &self.layouts {
            text +=
                &format!("[[layout]]\nwhen = [{when}]\ncompanion = {companion}\n{}", table(fields));
        }
        text
    }

    /// A box, and its text.
    pub fn random_box(&self, rng: &mut impl Rng) -> (Vec<Test>, String) {
        let share = *[0.2, 0.6, 1.0].choose(rng).unwrap();
        let mut tests = Vec::new();
        for (dimension, kind) in self.types.iter().enumerate() {
            let [a, b] = [(); 2].map(|()| kind.read(&kind.random(rng), 0));
            if let (Some(a), Some(b), true) = (a, b, rng.random_bool(share)) {
                tests.push(if rng.random_bool(0.3) {
                    (dimension, a, a)
                } else if a < b {
                    (dimension, a, b)
                } else {
                    (dimension, b, a)
                });
            }
        }
        let literal = |value| match value {
            Value::Integer(integer) => integer.to_string(),
            Value::Float(float) => format!("{float:e}"),
        };
        let words = tests
            .iter()
            .map(|&(n, low, high)| format!(" and d{n} in {}..{}", literal(low), literal(high)));
        let text = format!("all{}", words.collect::<String>());
        (tests, text)
    }

    /// Well-formed as a rule, but also cut off, with wrong lengths, or with too many records.
    pub fn random_payload(&self, rng: &mut impl Rng) -> Vec<u8> {
        let mut payload = vec![0; self.header];
        self.fill(&mut payload, &self.in_header, rng);
        let records = *[1, 1, 1, 1, 2, 3, 10, 63, 64, 65].choose(rng).unwrap();
        for _ in 0..records {
            let is_short = matches!(self.framing, Framing::Length { .. }) && rng.random_bool(0.2);
            let (mut record, size) =
                (vec![0; RECORD], if is_short { 4 * rng.random_range(1..12) } else { RECORD });
            let (when, _, fields) = self.layouts.choose(rng).unwrap();
            self.fill(&mut record, fields, rng);
            self.fill(&mut record, &self.in_every_record, rng);
            record[..2].copy_from_slice(
                &if rng.random_bool(0.1) { rng.random() } else { *when }.to_le_bytes(),
            );
            if let Framing::Length { field, unit, plus } = self.framing {
                let lie = rng
                    .random_bool(0.1 / f64::from(records))
                    .then(|| *[0, 1, 7, 255].choose(rng).unwrap());
                record[LENGTH_AT..][..field.width]
                    .copy_from_slice(&field.encode(lie.unwrap_or((size - plus) / unit) as u64));
            }
            payload.extend(&record[..size]);
            if rng.random() {
                payload.resize(payload.len().next_multiple_of(self.align), 0);
            }
        }
        if rng.random_bool(0.15) {
            payload.truncate(rng.random_range(0..=payload.len()));
        }
        payload
    }

    fn fill(&self, bytes: &mut [u8], fields: &Fields, rng: &mut impl Rng) {
        for (kind, at) in
            self.types.iter().zip(fields).filter_map(|(kind, at)| Some((kind, (*at)?)))
        {
            bytes[at..at + kind.width].copy_from_slice(&kind.random(rng));
        }
    }

    /// The values of each record but the companions, or `None` if they cannot all be read.
    fn records(&self, payload: &[u8]) -> Option<Vec<Vec<Option<Value>>>> {
        let (mut start, mut records) = (self.header, Vec::new());
        for n in 0.. {
            if n > 0 && start >= payload.len() {
                break;
            }
            (n < 64).then_some(())?;
            let rest = payload.get(start..).unwrap_or_default();
            let length = match self.framing {
                Framing::Single => 0,
                Framing::Fixed => RECORD,
                Framing::Length { field, unit, plus } => match field.read(rest, LENGTH_AT) {
                    Some(Value::Integer(units)) => units as usize * unit + plus,
                    _ => 0,
                },
            };
            let shortest = match self.framing {
                Framing::Length { field, .. } => LENGTH_AT + field.width,
                _ => 1,
            };
            let sound = rest.get(..length).filter(|_| length >= shortest);
            let record = sound.unwrap_or(rest);
            let layout = self.layouts.iter().find(|layout| {
                DISCRIMINATOR.read(record, 0) == Some(Value::Integer(layout.0.into()))
            });
            if sound.is_none() && matches!(self.framing, Framing::Length { .. }) {
                let places = (0..self.types.len()).filter_map(|d| {
                    let at = self.in_every_record[d].or(layout.and_then(|layout| layout.2[d]))?;
                    Some(at + self.types[d].width)
                });
                let least = places.fold(shortest, usize::max);
                let is_alone = match n {
                    0 => rest.len() < least + shortest,
                    _ => layout.is_some() && rest.len() == least,
                };
                is_alone.then_some(())?;
            }
            if n == 0 || layout.is_none_or(|layout| !layout.1) {
                let value = |(d, kind): (usize, &Type)| match self.in_header[d] {
                    Some(at) => kind.read(payload, at),
                    None => kind.read(
                        record,
                        self.in_every_record[d].or(layout.and_then(|layout| layout.2[d]))?,
                    ),
                };
                records.push(self.types.iter().enumerate().map(value).collect());
            }
            start += record.len();
            if payload.get(start) == Some(&0) {
                start = start.next_multiple_of(self.align);
            }
        }
        Some(records)
    }

    /// The ports that want a payload, a bit each.
    pub fn scan<'a>(&self, boxes: impl Iterator<Item = (u8, &'a [Test])>, payload: &[u8]) -> u64 {
        let records = self.records(payload);
        let is_inside = |tests: &[Test], values: &Vec<Option<Value>>| {
            tests.iter().all(|&(dimension, low, high)| {
                values[dimension].is_none_or(|value| low <= value && value <= high)
            })
        };
        let wanted = boxes.filter(|(_, tests)| {
            records
                .as_ref()
                .is_none_or(|records| records.iter().any(|values| is_inside(tests, values)))
        });
        wanted.fold(0, |ports, (port, _)| ports | 1 << port)
    }
}

/// Subscriptions that come and go, as both the model and the product hold them.
#[derive(Default)]
pub struct Subscriptions(Vec<(afsp_proto::Port, interest::Hyperbox, Vec<Test>)>);

pub type Boxes = Vec<(afsp_proto::Port, interest::Hyperbox)>;

impl Subscriptions {
    /// Removes about `share` of the boxes and adds `count`. Gives those added and those removed.
    pub fn churn(
        &mut self,
        model: &Model,
        space: &interest::Space,
        ports: u8,
        count: usize,
        share: f64,
        rng: &mut impl Rng,
    ) -> (Boxes, Boxes) {
        let removed = self
            .0
            .extract_if(.., |_| rng.random_bool(share))
            .map(|(port, hyperbox, _)| (port, hyperbox))
            .collect();
        let kept = self.0.len();
        for _ in 0..count {
            let (tests, text) = model.random_box(rng);
            let hyperbox =
                interest::Filter::parse(&text, space).unwrap().into_iter().next().unwrap();
            self.0.push((afsp_proto::Port(rng.random_range(0..ports)), hyperbox, tests));
        }
        (
            self.0[kept..].iter().map(|(port, hyperbox, _)| (*port, hyperbox.clone())).collect(),
            removed,
        )
    }

    pub fn scan(&self, model: &Model, payload: &[u8]) -> afsp_proto::PortSet {
        let boxes = self.0.iter().map(|(port, _, tests)| (port.0, &tests[..]));
        afsp_proto::PortSet(model.scan(boxes, payload))
    }
}
