//! Tests of one dimension: `NAME < VALUE`, `NAME in LOW..HIGH` and `NAME in (A, B, ...)`.

use router_common::field::ZERO;

use super::cursor::Result;
use super::intervals::{clamp, merged, scalar};
use super::numbers::written;
use super::parser::Parser;
use super::values::Value;
use crate::shape::{HALF_TURN, POLE, TURN};
use crate::{Bound, Hyperbox, SpaceExt};

/// The keys of the poles, and of 180 degrees west and east.
const SOUTH: i128 = ZERO as i128 - POLE as i128;
const NORTH: i128 = ZERO as i128 + POLE as i128;
const WEST: i128 = ZERO as i128 - HALF_TURN as i128;
const EAST: i128 = ZERO as i128 + HALF_TURN as i128;
/// A printed box may reach so many keys past a pole or the date line, by its margins.
const OVERHANG: f64 = 1e4;

impl Parser<'_> {
    pub fn comparison(&mut self, dimension: u8, negated: bool) -> Result<Vec<Hyperbox>> {
        let (operator, opposite) = self.operator()?;
        // `<` is the opposite of `>=`, so that every interval includes its ends.
        let negated = negated ^ opposite ^ matches!(operator, "<" | ">");
        let covers = self.algebra.covers(negated);
        let intervals = match operator {
            "=" => {
                let value = self.value(dimension)?;
                self.equal_to(dimension, &value, covers)?
            }
            "in" => {
                self.list(|parser, is_listed| parser.item(dimension, is_listed, covers))?.concat()
            }
            _ => {
                let value = self.value(dimension)?;
                self.check_angle(dimension, &value, HALF_TURN)?;
                vec![match operator {
                    "<" | ">=" => self.interval(dimension, value.least(covers), i128::MAX),
                    _ => self.interval(dimension, i128::MIN, value.most(covers)),
                }]
            }
        };
        Ok(self.algebra.any_of(&merged(dimension, intervals), negated))
    }

    /// A range or, if `may_be_one`, a single value.
    pub fn item(&mut self, dimension: u8, may_be_one: bool, covers: bool) -> Result<Vec<Bound>> {
        let first = self.value(dimension)?;
        if may_be_one && !self.cursor.next.is("..") {
            return self.equal_to(dimension, &first, covers);
        }
        self.cursor.require("..")?;
        let last = self.value(dimension)?;
        self.warn_of_bare_end(dimension, &first, &last);
        self.range(dimension, &first, &last, covers)
    }

    fn equal_to(&mut self, dimension: u8, value: &Value, covers: bool) -> Result<Vec<Bound>> {
        match &value.text {
            Some(text) => {
                if text.is_cut() && !covers {
                    let width = scalar(self.space, dimension).width();
                    self.notes.warn(
                        value.span.clone(),
                        format!(
                            "only {width} bytes are compared, so this leaves nothing out; \
                         to leave out all that start alike, write at most {width} and then `*`"
                        ),
                    );
                }
                let interval =
                    |(low, high): (u64, u64)| self.interval(dimension, low.into(), high.into());
                Ok(text.paddings(covers).map(interval).collect())
            }
            None => self.range(dimension, value, value, covers),
        }
    }

    fn range(
        &mut self,
        dimension: u8,
        first: &Value,
        last: &Value,
        covers: bool,
    ) -> Result<Vec<Bound>> {
        [first, last].into_iter().try_for_each(|end| self.check_angle(dimension, end, TURN))?;
        let (start, low, high) = (first.span.start, first.least(covers), last.most(covers));
        if self.is_longitude(dimension) && first.is_finite() && last.is_finite() {
            return Ok(self.eastward(dimension, low, high, start));
        }
        let is_backwards = match first.text.is_some() || last.text.is_some() {
            true => last.most(true) < first.least(true),
            false => last.position < first.position,
        };
        if is_backwards {
            let message = "this range runs backwards; write the lower end first";
            return Err(self.cursor.error_since(start, message));
        }
        if self.interval(dimension, first.least(true), last.most(true)).is_empty() {
            let (name, scalar) = (self.name_of(dimension), scalar(self.space, dimension));
            let [least, most] = [0, u64::MAX].map(|key| written(self.space, dimension, key, 0));
            let steps = match self.space.notation(dimension).scale {
                1.0 => String::new(),
                scale => format!(" in steps of {scale}"),
            };
            let message = format!(
                "`{name}` is never this: its type is {scalar}, from {least} to {most}{steps}"
            );
            return Err(self.cursor.error_since(start, message));
        }
        Ok(vec![self.interval(dimension, low, high)])
    }

    /// The longitudes from `low` east to `high`, across the date line if need be.
    fn eastward(&mut self, dimension: u8, low: i128, high: i128, start: usize) -> Vec<Bound> {
        let turn = TURN as i128;
        let width = if high < low { (high - low).rem_euclid(turn) } else { high - low };
        if high < low && width > turn / 2 {
            self.notes.warn(
                start..self.cursor.end,
                format!(
                    "this range runs east, across the date line and {:.0} degrees round the earth; \
                 for the short way, write the western end first",
                    360.0 * width as f64 / TURN
                ),
            );
        }
        let copies = [-turn, 0, turn].map(|by| (low + by, low + by + width));
        let on_earth = copies.into_iter().filter(|&(low, high)| low <= EAST && high >= WEST);
        on_earth.map(|(low, high)| self.interval(dimension, low, high)).collect()
    }

    /// Nothing lies past a pole or the date line, so a side that reaches one is unbounded.
    pub fn interval(&self, dimension: u8, low: i128, high: i128) -> Bound {
        let (least, most) = match self.space.geodetic() {
            Some([lat, ..]) if lat == dimension => (SOUTH, NORTH),
            Some([_, lon, _]) if lon == dimension => (WEST, EAST),
            _ => (i128::MIN, i128::MAX),
        };
        let low = if low <= least { i128::MIN } else { low.min(most) };
        clamp(self.space, dimension, low, if high >= most { i128::MAX } else { high.max(least) })
    }

    fn is_longitude(&self, dimension: u8) -> bool {
        self.space.geodetic().is_some_and(|[_, lon, _]| lon == dimension)
    }

    fn check_angle(&self, dimension: u8, value: &Value, most_longitude: f64) -> Result<()> {
        let (most, rule) = match self.space.geodetic() {
            Some([lat, ..]) if lat == dimension => (POLE, "a latitude is from -90 to 90 degrees"),
            Some([_, lon, _]) if lon == dimension => {
                (most_longitude, "a longitude is from -180 to 180 degrees")
            }
            _ => return Ok(()),
        };
        let size = value.position.floor.abs_diff(ZERO.into()) as f64;
        match value.is_finite() && size > most + OVERHANG {
            true => Err(self.cursor.error(value.span.clone(), rule)),
            false => Ok(()),
        }
    }

    /// `30..88MHz` starts at 30 Hz.
    fn warn_of_bare_end(&mut self, dimension: u8, first: &Value, last: &Value) {
        let Some(own) = &self.space.notation(dimension).unit else { return };
        for (end, other) in [(first, last), (last, first)] {
            if end.is_bare && end.is_finite() && other.is_converted {
                let message = format!("this number has no unit, so it is in {own}");
                self.notes.warn(end.span.clone(), message);
            }
        }
    }
}
