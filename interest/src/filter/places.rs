//! Tests of position: `near`, `circle` and `inside`.

use std::ops::RangeInclusive;

use map_3d::{Ellipsoid, geodetic2ecef};
use router_common::field::ZERO;

use super::cursor::Result;
use super::intervals::{clamp, scalar};
use super::lexer::Kind;
use super::parser::Parser;
use super::union::IfMissing;
use super::units::Quantity;
use super::values::Angle;
use crate::shape::{Circle, Cover, Drawing, Rectangle, TooIntricate, outside};
use crate::{Bound, DiagnosticExt, Hyperbox, SpaceExt};

/// The ground area beyond a shape's own that its boxes may take, unless the filter says otherwise.
const EXCESS: f64 = 0.15;
const LEAST_EXCESS: f64 = 0.001;
/// The steps that a file counts for. With the limit on steps, a filter reads at most 256.
const FILE_STEPS: usize = 2048;

impl Parser<'_> {
    /// `near(LATITUDE, LONGITUDE, RADIUS)`: the box around a sphere centred on the ellipsoid.
    pub fn near(&mut self, negated: bool) -> Result<Vec<Hyperbox>> {
        let word = self.cursor.take();
        let Some(axes) = self.space.geocentric() else {
            let space = self.space.name();
            let message =
                format!("`near` needs `geocentric` dimensions, and the space `{space}` has none");
            return Err(self.cursor.error(word.span(), message));
        };
        self.notes.tested(&axes, word.span());
        let [latitude, longitude, radius] = self.centre_and_radius()?;
        self.cursor.require(")")?;

        let centre: [f64; 3] =
            geodetic2ecef(latitude.to_radians(), longitude.to_radians(), 0.0, Ellipsoid::WGS84)
                .into();
        let sides: [_; 3] = std::array::from_fn(|n| {
            let key = |side| i128::from(scalar(self.space, axes[n]).key(side));
            // One key further out makes up for rounding.
            clamp(self.space, axes[n], key(centre[n] - radius) - 1, key(centre[n] + radius) + 1)
        });
        Ok(self.algebra.all_of(&sides, negated))
    }

    /// `circle(LATITUDE, LONGITUDE, RADIUS[, EXCESS%])`
    pub fn circle(&mut self, negated: bool) -> Result<Vec<Hyperbox>> {
        let (start, axes) = (self.cursor.start(), self.map_axes()?);
        let [latitude, longitude, radius] = self.centre_and_radius()?;
        let excess = self.excess(Circle::LEAST_EXCESS)?;
        let cover = Cover::of_circle(Circle::new(latitude, longitude, radius), excess);
        self.boxes(start, axes, cover, negated)
    }

    /// `inside("FILE"[, EXCESS%])`
    pub fn inside(&mut self, negated: bool) -> Result<Vec<Hyperbox>> {
        let (start, axes) = (self.cursor.start(), self.map_axes()?);
        self.cursor.require("(")?;
        if self.cursor.next.kind != Kind::Text {
            return Err(self.cursor.expected("a file's name in quotes"));
        }
        let name = self.cursor.take();
        let excess = self.excess(LEAST_EXCESS)?;
        self.algebra.spend(FILE_STEPS).map_err(|limit| self.cursor.error_since(start, limit))?;
        // An error within the file is shown there. Any other is shown where the file is named.
        let drawing = Drawing::load(&self.folder.join(name.unquoted())).map_err(|error| {
            if error.has_place() { error } else { self.cursor.error(name.span(), error) }
        })?;
        self.notes.reads_files = true;
        drawing.remarks().for_each(|remark| self.notes.warn(name.span(), remark));
        self.boxes(start, axes, drawing.cover(excess), negated)
    }

    /// Takes the name of a function, and gives the dimensions of latitude and longitude.
    fn map_axes(&mut self) -> Result<[u8; 2]> {
        let word = self.cursor.take();
        let Some([lat, lon, _]) = self.space.geodetic() else {
            let message = format!(
                "`{}` needs dimensions of the types `latitude` and `longitude`, and the space `{}` has none",
                word.text,
                self.space.name()
            );
            return Err(self.cursor.error(word.span(), message));
        };
        self.notes.tested(&[lat, lon], word.span());
        Ok([lat, lon])
    }

    fn boxes(
        &mut self,
        start: usize,
        [lat, lon]: [u8; 2],
        cover: Result<Cover, TooIntricate>,
        negated: bool,
    ) -> Result<Vec<Hyperbox>> {
        let cover = cover.map_err(|limit| self.cursor.error_since(start, limit))?;
        let forwarded = if self.algebra.covers(negated) { cover.shape } else { cover.rest };
        self.algebra
            .spend(forwarded.len())
            .map_err(|limit| self.cursor.error_since(start, limit))?;
        let key = |ticks: f64| i128::from(ZERO) + ticks as i128;
        let bounds = |it: Rectangle| -> [Bound; 2] {
            [(lat, it.south, it.north), (lon, it.west, it.east)]
                .map(|(dimension, low, high)| self.interval(dimension, key(low), key(high)))
        };
        if self.algebra.meaning == IfMissing::Inclusion {
            let boxes = forwarded.into_iter().map(bounds);
            return Ok(boxes.filter_map(|it| self.algebra.with_margins(it)).collect());
        }
        // Taking the margin off each box of an exclusion would open gaps between them.
        let margin = self.space.notation(lat).margin.max(self.space.notation(lon).margin) + 1;
        let grown = Vec::from_iter(forwarded.iter().map(|it| it.grown(margin as f64)));
        let excluded = outside(&grown).map_err(|limit| self.cursor.error_since(start, limit))?;
        Ok(excluded.into_iter().filter_map(|it| self.algebra.make(bounds(it))).collect())
    }

    /// In degrees and metres, from the opening bracket on.
    fn centre_and_radius(&mut self) -> Result<[f64; 3]> {
        self.cursor.require("(")?;
        let latitude =
            self.argument(-90.0..=90.0, "a latitude is from -90 to 90 degrees", |it| {
                it.angle(Angle::Latitude)
            })?;
        self.cursor.require(",")?;
        let rule = "a longitude is from -180 to 180 degrees";
        let longitude = self.argument(-180.0..=180.0, rule, |it| it.angle(Angle::Longitude))?;
        self.cursor.require(",")?;
        let radius =
            self.argument(0.0..=1e300, "a radius is finite and not negative", Self::number)?;
        let metres = self.unit(Some(Quantity::Length.base()), "a radius")?;
        let metres =
            metres.ok_or_else(|| self.cursor.expected("a unit, such as `m`, `km` or `nmi`"))?;
        Ok([latitude, longitude, radius * metres])
    }

    /// An optional last argument, and the closing bracket.
    fn excess(&mut self, least: f64) -> Result<f64> {
        let mut excess = EXCESS;
        if self.cursor.accept(",") {
            let rule = format!("the excess area is {}% or more", least * 100.0);
            excess = self.argument(least * 100.0..=1e300, &rule, Self::number)? / 100.0;
            self.cursor.require("%")?;
        }
        self.cursor.require(")").map(|()| excess)
    }

    fn argument(
        &mut self,
        range: RangeInclusive<f64>,
        rule: &str,
        read: impl FnOnce(&mut Self) -> Result<String>,
    ) -> Result<f64> {
        let (start, digits) = (self.cursor.start(), read(self)?);
        let value = self.real(&digits, start)?;
        if range.contains(&value) { Ok(value) } else { Err(self.cursor.error_since(start, rule)) }
    }
}
