//! Shape files as map tools save them, and errors in them.

use std::io::{Cursor, Write};

use interest::{Diagnostic, Filter, FilterExt, Parsed};
use zip::ZipWriter;
use zip::write::SimpleFileOptions;

use self::common::dis;
use self::common::pdus::entity_at;

mod common;

const RING: &str = "[[-123,35],[-122,35],[-122,36],[-123,36],[-123,35]]";
const HOLE: &str = "[[-122.7,35.3],[-122.7,35.7],[-122.3,35.7],[-122.3,35.3],[-122.7,35.3]]";
const CORNERS: &str = "-123,35,0 -122,35,0 -122,36,0 -123,36,0 -123,35,0";

fn read(bytes: impl AsRef<[u8]>) -> Result<Parsed<Filter>, Diagnostic> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("my range"), bytes).unwrap();
    Filter::parse_in(folder.path(), "inside(“my range”, 5%)", &dis())
}

/// Checks that it is the square of `RING`, and gives the warnings.
fn assert_square(bytes: impl AsRef<[u8]>, has_hole: bool) -> Vec<Diagnostic> {
    let shown = String::from_utf8_lossy(bytes.as_ref());
    let parsed = read(&bytes).unwrap_or_else(|error| panic!("{shown}: {error}"));
    let passes = |lat, lon| parsed.filter.matches(&dis(), &entity_at(lat, lon, 0.0));
    assert!(passes(35.0, -123.0) && passes(36.0, -122.0) && passes(35.1, -122.5), "{shown}");
    assert!(!passes(34.99, -122.5) && !passes(35.5, -121.99), "{shown}");
    assert_eq!(passes(35.5, -122.45), !has_hole, "{shown}");
    parsed.warnings
}

fn polygon() -> String {
    format!(r#"{{"type":"Polygon","coordinates":[{RING}]}}"#)
}

fn feature(geometry: &str) -> String {
    format!(r#"{{"type":"Feature","properties":{{"type":"Zone"}},"geometry":{geometry}}}"#)
}

fn collection(more: &str, geometries: &[&str]) -> String {
    let features = Vec::from_iter(geometries.iter().map(|it| feature(it))).join(",\r\n");
    format!(r#"{{"type":"FeatureCollection",{more}"features":[{features}]}}"#)
}

fn crs(name: &str) -> String {
    format!(r#""crs":{{"type":"name","properties":{{"name":"{name}"}}}},"#)
}

fn ring(corners: &str) -> String {
    format!("<LinearRing><coordinates>{corners}</coordinates></LinearRing>")
}

fn kml(corners: &str, more: &str) -> String {
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<kml xmlns=\"http://www.opengis.net/kml/2.2\">\n\
         <Document><Folder><Placemark><name>Range</name><MultiGeometry>\n\
         <Polygon><outerBoundaryIs>{}</outerBoundaryIs>{more}</Polygon>\n\
         </MultiGeometry></Placemark></Folder></Document></kml>",
        ring(corners)
    )
}

fn zipped(files: &[(&str, &[u8])]) -> Vec<u8> {
    let mut zip = ZipWriter::new(Cursor::new(Vec::new()));
    for (name, bytes) in files {
        zip.start_file(*name, SimpleFileOptions::default()).unwrap();
        zip.write_all(bytes).unwrap();
    }
    zip.finish().unwrap().into_inner()
}

#[test]
fn geojson_in_its_many_forms() {
    let polygon = polygon();
    for text in [
        polygon.clone(),
        format!("\u{feff}{}", feature(&polygon)),
        format!("{}\n{}\n", feature("null"), feature(&polygon)),
        collection("", &["null", r#"{"type":"Polygon","coordinates":[]}"#, &polygon]),
        collection(&crs("urn:ogc:def:crs:OGC:1.3:CRS84"), &[&polygon]),
        collection(&crs("EPSG:4326"), &[&polygon]),
        format!(r#"{{"type":"GeometryCollection","geometries":[{polygon}]}}"#),
        format!(r#"{{"type":"MultiPolygon","coordinates":[[{RING}]]}}"#),
        format!(r#"{{"type":"LineString","coordinates":{RING}}}"#),
        polygon.replace("35]", "35,120.5,null]"),
        polygon.replace(",[-123,35]]", "]"),
        polygon.replace("-123", "237").replace("-122", "238"),
    ] {
        assert_eq!(assert_square(text, false), []);
    }
    assert_square(
        Vec::from_iter(format!("\u{feff}{polygon}").encode_utf16().flat_map(u16::to_le_bytes)),
        false,
    );
    assert_square(format!(r#"{{"type":"Polygon","coordinates":[{RING},{HOLE}]}}"#), true);
    assert_eq!(
        read(&polygon).unwrap().filter,
        Filter::parse("lat in 35..36 and lon in -123..-122", &dis()).unwrap()
    );
}

#[test]
fn kml_in_its_many_forms() {
    let plain = kml(CORNERS, "");
    for text in [
        plain.clone(),
        format!("\n  {plain}"),
        plain.replace("www.opengis.net/kml/2.2", "earth.google.com/kml/2.0"),
        plain
            .replace("</", "<:")
            .replace('<', "<k:")
            .replace("<k::", "</k:")
            .replace("<k:?", "<?")
            .replace("xmlns", "xmlns:k"),
        plain.replace("<Document>", "<Document xsi:schemaLocation='a b'><gx:Tour/>"),
        plain.replace(
            "<name>",
            &format!("<description><![CDATA[{}]]></description><name>", "<br>".repeat(500)),
        ),
        kml("\n\t\t-123, 35, 0\r\n-122 ,35\t-122,36,1e2 <!-- north --> -123,36\n", ""),
        format!("<kml><LineString><coordinates>{CORNERS}</coordinates></LineString></kml>"),
    ] {
        assert_eq!(assert_square(text, false), []);
    }
    let latin_1 = plain.replace("UTF-8", "ISO-8859-1").replace("Range", "\u{dc}bung");
    assert_square(Vec::from_iter(latin_1.chars().map(|c| c as u8)), false);
    let hole = ring("-122.7,35.3 -122.3,35.3 -122.3,35.7 -122.7,35.7 -122.7,35.3");
    assert_square(kml(CORNERS, &format!("<innerBoundaryIs>{hole}</innerBoundaryIs>")), true);
    let files = [
        ("files/icon.png", &b"\x89PNG"[..]),
        ("__MACOSX/._doc.kml", b"\0\x05"),
        ("Doc.KML", plain.as_bytes()),
    ];
    assert_square(zipped(&files), false);
}

#[test]
fn points_and_open_lines_are_left_out_with_a_warning() {
    let point = r#"{"type":"Point","coordinates":[0,0]}"#;
    let line = r#"{"type":"LineString","coordinates":[[0,0],[1,1]]}"#;
    let warnings = assert_square(collection("", &[point, &polygon(), line]), false);
    assert!(warnings.len() == 1 && warnings[0].message().contains("leaves out 2"), "{warnings:?}");
    let error = read(collection("", &[point, line])).unwrap_err();
    assert!(error.message().contains("has only points and open lines"), "{error}");
}

#[test]
fn a_bad_file_is_named_with_the_place_and_the_remedy() {
    let link =
        "<kml><NetworkLink><Link><href>https://example.org/a.kml</href></Link></NetworkLink></kml>";
    let sliver = r#"{"type":"Polygon","coordinates":[[[0,0],[10,10],[10,10.00001]]]}"#;
    for (text, advice) in [
        (String::new(), "my range: is empty"),
        ("POLYGON((0 0, 1 1, 1 0))".into(), "is not GeoJSON, KML or KMZ"),
        (collection("", &[]), "has no polygon"),
        (
            format!("\n{}", polygon().replace("]]]", "],]]")),
            "my range, line 2, column 85: this is not JSON",
        ),
        (
            collection("", &["null", &polygon().replace("Polygon", "Polgon")]),
            "in features[1].geometry: GeoJSON has no type `Polgon`; did you mean `Polygon`?",
        ),
        (
            collection(&crs("urn:ogc:def:crs:EPSG::3857"), &[&polygon()]),
            "EPSG::3857; export the file in WGS 84",
        ),
        (
            polygon().replace("[-122,36]", "[36,-122]"),
            "36.0, -122.0 is no longitude and latitude; the longitude comes first",
        ),
        (polygon().replace("[-122,36]", "[500000,3980000]"), "export the file in WGS 84 degrees"),
        (
            format!(r#"{{"type":"Polygon","coordinates":{RING}}}"#),
            "are written [[[LONGITUDE, LATITUDE], ...]]",
        ),
        (
            r#"{"type":"Polygon","coordinates":[[[0,0],[1,1],[0,0]]]}"#.into(),
            "three different corners",
        ),
        (sliver.into(), "too thin or intricate"),
        (
            kml("-123,35 -122;35 -122,36", ""),
            "my range, line 4, column 39: `-122;35` is not LONGITUDE,LATITUDE",
        ),
        (kml(CORNERS, "<b>"), "my range, line 4, column "),
        (link.into(), "save them in the file itself"),
        (format!("<kml>{}", "<Folder>".repeat(100_000)), "nests more than 100 deep"),
        ("[".repeat(100_000), "recursion limit"),
    ] {
        let error = read(text).unwrap_err().to_string();
        assert!(error.contains(advice), "{error}");
    }
    for (bytes, advice) in [
        (zipped(&[("range.shp", b"")]), "no KML in it"),
        (zipped(&[("doc.kml", &vec![b' '; 33 << 20])]), "longer than the limit of 32 MiB"),
        (b"PK\x03\x04".into(), "cannot be read"),
    ] {
        let error = read(bytes).unwrap_err().to_string();
        assert!(error.starts_with("line 1, column 8: ") && error.contains(advice), "{error}");
    }
    let folder = tempfile::tempdir().unwrap();
    for (name, advice) in
        [(".", "is not a regular file"), ("absent.kml", "absent.kml: cannot be read")]
    {
        let error =
            Filter::parse_in(folder.path(), &format!("inside('{name}')"), &dis()).unwrap_err();
        assert!(error.message().contains(advice), "{error}");
    }
}
