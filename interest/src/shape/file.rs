//! Shape files: finding out what kind one is, and checking the rings that it holds.

use std::fs::File;
use std::io::{Cursor, Read};
use std::path::Path;

use zip::ZipArchive;

use super::cover::{Cover, TooIntricate};
use super::polygon::{Point, Polygon, Ring};
use super::readings::{CHORD_ERROR, Format, readings};
use super::{DEGREE, geojson, kml};
use crate::{Diagnostic, DiagnosticExt, text};

/// The longest shape file, and the most KML in a KMZ, in bytes.
const MAX_BYTES: u64 = 32 << 20;
const MAX_POINTS: usize = 1 << 21;

/// Longitude and latitude in degrees, as a file has them.
pub type Corners = Vec<[f64; 2]>;

/// The areas of one file.
#[derive(Default)]
pub struct Drawing {
    polygons: Vec<Polygon>,
    points: usize,
    has_chords: bool,
    goes_both_ways: bool,
    goes_short_way: bool,
    /// How many points and open lines it has.
    pub(super) without_area: usize,
}

impl Drawing {
    /// Reads GeoJSON, KML or KMZ, whatever the file is called.
    pub fn load(path: &Path) -> Result<Self, Diagnostic> {
        Self::read(path).map_err(|error| error.within(path.display()))
    }

    fn read(path: &Path) -> Result<Self, Diagnostic> {
        // Opening a pipe or a device could wait for ever.
        if !path.metadata().map_err(unreadable)?.is_file() {
            return Err(Diagnostic::new("is not a regular file"));
        }
        let bytes = read_at_most(File::open(path).map_err(unreadable)?, &mut { MAX_BYTES })?;
        let mut drawing = Self::default();
        match bytes.starts_with(b"PK") {
            true => drawing.add_kmz(&bytes)?,
            false => drawing.add_text(&bytes)?,
        }
        if drawing.polygons.is_empty() {
            return Err(Diagnostic::new(match drawing.without_area {
                0 => "has no polygon",
                _ => "has only points and open lines; draw a polygon, or use `circle` for a point",
            }));
        }
        Ok(drawing)
    }

    fn add_text(&mut self, bytes: &[u8]) -> Result<(), Diagnostic> {
        // Only the coordinates matter, so names in another encoding do no harm.
        let text = text::decode(bytes).unwrap_or_else(|_| String::from_utf8_lossy(bytes).into());
        match text.trim_start().chars().next() {
            Some('{' | '[') => geojson::read(&text, self),
            Some('<') => kml::read(&text, self),
            None => Err(Diagnostic::new("is empty")),
            _ => Err(Diagnostic::new("is not GeoJSON, KML or KMZ; export it as one of those")),
        }
    }

    fn add_kmz(&mut self, bytes: &[u8]) -> Result<(), Diagnostic> {
        let mut archive = ZipArchive::new(Cursor::new(bytes)).map_err(unreadable)?;
        let mut room = MAX_BYTES;
        for number in 0..archive.len() {
            let name =
                archive.by_index_raw(number).map_err(unreadable)?.name_raw().to_ascii_lowercase();
            // macOS adds a file of attributes beside each one that it packs.
            if name.ends_with(b".kml") && !name.starts_with(b"__macosx/") {
                let entry = archive.by_index(number).map_err(unreadable)?;
                self.add_text(&read_at_most(entry, &mut room)?)?;
            }
        }
        match room {
            MAX_BYTES => Err(Diagnostic::new(
                "is a zip file with no KML in it; export the shape as GeoJSON, KML or KMZ",
            )),
            _ => Ok(()),
        }
    }

    /// Adds an outline less its holes, or says what is wrong with them.
    pub(super) fn add_polygon(&mut self, rings: &[Corners], format: Format) -> Result<(), String> {
        // Tools write an empty polygon for a feature whose shape was deleted.
        let Some((outline, holes)) = rings.split_first().filter(|(it, _)| !it.is_empty()) else {
            return Ok(());
        };
        let outline = self.ring(outline, false, format)?;
        let holes = holes.iter().filter(|hole| !hole.is_empty());
        let holes = holes.map(|hole| self.ring(hole, true, format)).collect::<Result<_, _>>()?;
        self.polygons.push(Polygon { outline, holes });
        Ok(())
    }

    /// A line that ends where it began is an outline.
    pub(super) fn add_line(&mut self, line: Corners, format: Format) -> Result<(), String> {
        if line.len() > 3 && line.first() == line.last() {
            return self.add_polygon(&[line], format);
        }
        self.without_area += 1;
        Ok(())
    }

    fn ring(&mut self, corners: &Corners, is_hole: bool, format: Format) -> Result<Ring, String> {
        let mut points = corners.iter().map(point).collect::<Result<Vec<_>, _>>()?;
        points.push(points[0]);
        points.dedup();
        if points.len() < 4 {
            return Err("a ring needs three different corners".into());
        }
        let readings =
            readings(points, is_hole, format, MAX_POINTS - self.points).ok_or_else(|| {
                format!("the shapes take more than {MAX_POINTS} points; simplify them")
            })?;
        self.points += readings.rings.iter().map(Vec::len).sum::<usize>();
        self.has_chords |= readings.has_chords;
        self.goes_both_ways |= readings.goes_both_ways;
        self.goes_short_way |= readings.goes_short_way;
        Ok(Ring::new(&readings.rings))
    }

    /// Rectangles for its areas, with at most `excess` more ground area than they have.
    pub fn cover(&self, excess: f64) -> Result<Cover, TooIntricate> {
        Cover::new(&self.polygons, excess, if self.has_chords { CHORD_ERROR } else { 0.0 })
    }

    /// What its author may not expect.
    pub fn remarks(&self) -> impl Iterator<Item = String> {
        let left_out = (self.without_area > 0).then(|| {
            format!("points and open lines have no area, so this leaves out {}", self.without_area)
        });
        let both_ways = self.goes_both_ways.then(|| {
            "an edge spans more than 180 degrees of longitude, so both ways round the earth are \
             covered; to cross the date line write 190 for -170, and otherwise add a corner midway"
                .into()
        });
        let short_way = self.goes_short_way.then(|| {
            "an edge spans more than 270 degrees of longitude, and is taken to cross the date line; \
             if it does, write 190 for -170, and otherwise add a corner midway"
                .into()
        });
        left_out.into_iter().chain(both_ways).chain(short_way)
    }
}

fn point(&[lon, lat]: &[f64; 2]) -> Result<Point, String> {
    // Reprojection leaves errors in the last digits, as in 180.00000000000006.
    let [x, y] = [lon, lat].map(|degrees| (degrees * DEGREE * 1024.0).round() / 1024.0);
    let is_within = |ticks: f64, degrees: f64| ticks.abs() <= degrees * DEGREE;
    // A web map that has been dragged round the earth adds 360 degrees each time.
    if is_within(x, 1080.0) && is_within(y, 90.0) {
        return Ok(Point { lon: x, lat: y });
    }
    let advice = match is_within(x, 90.0) && is_within(y, 360.0) {
        true => "the longitude comes first",
        false => "export the file in WGS 84 degrees (EPSG:4326)",
    };
    Err(format!("{lon:?}, {lat:?} is no longitude and latitude; {advice}"))
}

fn read_at_most(reader: impl Read, room: &mut u64) -> Result<Vec<u8>, Diagnostic> {
    let mut bytes = Vec::new();
    let size = reader.take(*room + 1).read_to_end(&mut bytes).map_err(unreadable)?;
    *room = room.checked_sub(size as u64).ok_or_else(|| {
        Diagnostic::new(format!("is longer than the limit of {} MiB", MAX_BYTES >> 20))
    })?;
    Ok(bytes)
}

fn unreadable(error: impl std::fmt::Display) -> Diagnostic {
    Diagnostic::new(format!("cannot be read: {error}"))
}

/// An error at a line and column as a parser counts them, from 1.
pub fn error_at(text: &str, line: usize, column: usize, message: String) -> Diagnostic {
    let start: usize = text.split_inclusive('\n').take(line.saturating_sub(1)).map(str::len).sum();
    let at = (start + column.saturating_sub(1)).min(text.len());
    Diagnostic::at(text, at..at, message)
}
