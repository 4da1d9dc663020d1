//! The areas of a KML document, in any version's namespace or none.

use roxmltree::{Document, Error, Node, ParsingOptions};

use super::file::{Corners, Drawing, error_at};
use super::readings::Format;
use crate::{Diagnostic, DiagnosticExt};

/// The most prefixes that a document may use without declaring them.
const MAX_UNDECLARED: usize = 8;
/// The parser takes stack for each level.
const MAX_DEPTH: usize = 100;

pub fn read(text: &str, drawing: &mut Drawing) -> Result<(), Diagnostic> {
    let blank = &text[..text.len() - text.trim_start().len()];
    let (mut text, first_line) = (text.trim_start().to_owned(), 1 + blank.matches('\n').count());
    if depth(&text) > MAX_DEPTH {
        return Err(Diagnostic::new(format!("nests more than {MAX_DEPTH} deep")));
    }
    let mut undeclared = 0;
    let result = loop {
        let options = ParsingOptions { allow_dtd: true, ..Default::default() };
        match (Document::parse_with_options(&text, options), end_of_root_name(&text)) {
            (Ok(document), _) => break add(&document, drawing),
            // Some exporters write `xsi:` or `gx:` undeclared, and Google Earth lets them.
            (Err(Error::UnknownNamespace(prefix, _)), Some(at)) if undeclared < MAX_UNDECLARED => {
                text.insert_str(at, &format!(" xmlns:{prefix}='undeclared:{prefix}'"));
                undeclared += 1;
            }
            (Err(error), _) => {
                let (at, message) = (error.pos(), error.to_string());
                let message =
                    format!("this is not XML: {}", message.replace(&format!(" at {at}"), ""));
                break Err(error_at(&text, at.row as usize, at.col as usize, message));
            }
        }
    };
    result.map_err(|error| error.starting_at_line(first_line))
}

fn end_of_root_name(text: &str) -> Option<usize> {
    text.find("<kml").map(|at| at + text[at..].find([' ', '\t', '\n', '>']).unwrap_or(0))
}

/// How deep the elements nest. The HTML of a description is no element.
fn depth(text: &str) -> usize {
    let (mut rest, mut depth, mut deepest) = (text, 0_usize, 0);
    while let Some((_, tag)) = rest.split_once('<') {
        let end = match tag {
            _ if tag.starts_with("![CDATA[") => "]]>",
            _ if tag.starts_with("!--") => "-->",
            _ => ">",
        };
        let Some((inside, after)) = tag.split_once(end) else { break };
        if inside.starts_with('/') {
            depth = depth.saturating_sub(1);
        } else if !inside.starts_with(['!', '?']) && !inside.ends_with('/') {
            depth += 1;
        }
        (rest, deepest) = (after, deepest.max(depth));
    }
    deepest
}

fn add(document: &Document, drawing: &mut Drawing) -> Result<(), Diagnostic> {
    for node in document.descendants() {
        let is_boundary = || node.ancestors().any(|above| is(above, "Polygon"));
        let added = match node.tag_name().name() {
            "Polygon" => drawing.add_polygon(&rings(node)?, Format::Kml),
            "LinearRing" if !is_boundary() => drawing.add_polygon(&[corners(node)?], Format::Kml),
            "LineString" => drawing.add_line(corners(node)?, Format::Kml),
            "Point" | "Track" => {
                drawing.without_area += 1;
                Ok(())
            }
            // What it links to would be missing from the filter.
            "NetworkLink" if named(node, "href").any(|href| content(href).contains("://")) => {
                Err("this links to shapes on a server; save them in the file itself".into())
            }
            _ => Ok(()),
        };
        added.map_err(|message| fault(node, message))?;
    }
    Ok(())
}

/// The outline, and then the holes.
fn rings(polygon: Node) -> Result<Vec<Corners>, Diagnostic> {
    let (holes, outlines): (Vec<_>, Vec<_>) = named(polygon, "coordinates")
        .partition(|list| list.ancestors().any(|above| is(above, "innerBoundaryIs")));
    match outlines.len() {
        0 if holes.is_empty() => Ok(Vec::new()),
        1 => outlines.into_iter().chain(holes).map(corners).collect(),
        _ => Err(fault(polygon, "a Polygon has one `outerBoundaryIs`, with one ring".into())),
    }
}

fn corners(node: Node) -> Result<Corners, Diagnostic> {
    let Some(list) = named(node, "coordinates").next() else { return Ok(Vec::new()) };
    // Spaces part the corners, but tools put them beside the commas too.
    let text = Vec::from_iter(content(list).split(',').map(str::trim)).join(",");
    let corner = |tuple: &str| {
        let numbers = tuple.trim_end_matches(',').split(',').map(|number| number.parse().ok());
        match numbers.collect::<Option<Vec<f64>>>().as_deref() {
            Some(&[lon, lat] | &[lon, lat, _]) => Ok([lon, lat]),
            _ => Err(fault(
                list,
                format!("`{tuple:.60}` is not LONGITUDE,LATITUDE or LONGITUDE,LATITUDE,ALTITUDE"),
            )),
        }
    };
    text.split_whitespace().map(corner).collect()
}

fn content(node: Node) -> String {
    node.children().filter(Node::is_text).filter_map(|part| part.text()).collect()
}

fn is(node: Node, name: &str) -> bool {
    node.tag_name().name() == name
}

fn named<'a, 't>(node: Node<'a, 't>, name: &str) -> impl Iterator<Item = Node<'a, 't>> {
    node.descendants().filter(move |inner| is(*inner, name))
}

fn fault(node: Node, message: String) -> Diagnostic {
    let start = node.range().start;
    Diagnostic::at(node.document().input_text(), start..start, message)
}
