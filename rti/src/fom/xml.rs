//! Reading a FOM module in the XML of IEEE 1516.2-2010 or 2025.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::fmt::Display;

use roxmltree::{Document, Node};

use super::model::{Class, Dimension, Field, Model, Origin, Stated, Unspecified};
use super::{INTERACTION_ROOT, OBJECT_ROOT, ResignAction, Switch};
use crate::{Error, Exception, Result};

/// Elements within each other. The parser recurses, so this is checked first.
const MAX_DEPTH: usize = 64;
/// Bytes in a name.
const MAX_NAME: usize = 255;
/// Bytes in the full names of all classes, each of which repeats those of its superclasses.
const MAX_NAMES: usize = 64 << 20;

struct Reader<'a> {
    module: &'a str,
    /// Where each line after the first begins.
    lines: Vec<usize>,
    names: Cell<usize>,
}

pub fn read(module: &str, bytes: &[u8]) -> Result<Model> {
    let text = decode(bytes);
    let lines = text.match_indices('\n').map(|(at, _)| at + 1).collect();
    // Each place in the model has a copy.
    let module = &module[module.ceil_char_boundary(module.len().saturating_sub(MAX_NAME))..];
    let reader = Reader { module, lines, names: Cell::new(0) };
    if let Some(at) = too_deep(&text) {
        return Err(
            reader.error_at(at, format_args!("elements are nested more than {MAX_DEPTH} deep"))
        );
    }
    let document = Document::parse(&text).map_err(|error| {
        let line = error.pos().row;
        Exception::ErrorReadingFOM.because(match error {
            roxmltree::Error::DtdDetected => {
                format!("{module}:{line}: it has a DTD, as IEEE 1516-2000 does; convert it to 2010 or 2025")
            }
            roxmltree::Error::UnexpectedEndOfStream | roxmltree::Error::UnclosedRootNode => {
                format!("{module}:{}: the XML is cut off", reader.lines.len() + 1)
            }
            error => format!("{module}:{line}: it is not XML: {error}"),
        })
    })?;
    reader.model(document.root_element())
}

/// Tools write UTF-8, UTF-16 with a byte-order mark, or Latin-1.
fn decode(bytes: &[u8]) -> String {
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&Vec::from_iter(rest.as_chunks().0.iter().copied().map(unit)))
    };
    match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        _ => str::from_utf8(bytes)
            .map_or_else(|_| bytes.iter().copied().map(char::from).collect(), String::from),
    }
}

/// Where the first element is that lies too deep.
fn too_deep(text: &str) -> Option<usize> {
    let (mut depth, mut at) = (0_usize, 0);
    while let Some(found) = text[at..].find('<') {
        let tag = &text[at + found..];
        let skipped = [("<!--", "-->"), ("<![CDATA[", "]]>"), ("<?", "?>"), ("<!", ">")];
        if let Some((start, end)) = skipped.into_iter().find(|(start, _)| tag.starts_with(start)) {
            at += found + start.len() + tag[start.len()..].find(end)?;
            continue;
        }
        let mut quote = None;
        let length = tag.bytes().position(|byte| {
            match quote {
                None if byte == b'"' || byte == b'\'' => quote = Some(byte),
                Some(open) if open == byte => quote = None,
                _ => {}
            }
            quote.is_none() && byte == b'>'
        })?;
        match tag.starts_with("</") {
            true => depth = depth.saturating_sub(1),
            false => depth += usize::from(!tag[..length].ends_with('/')),
        }
        if depth > MAX_DEPTH {
            return Some(at + found);
        }
        at += found + length;
    }
    None
}

fn children<'a, 'b>(node: Node<'a, 'b>, name: &'static str) -> impl Iterator<Item = Node<'a, 'b>> {
    node.children().filter(move |child| child.tag_name().name() == name)
}

fn below<'a, 'b>(
    node: Node<'a, 'b>,
    table: &'static str,
    row: &'static str,
) -> impl Iterator<Item = Node<'a, 'b>> {
    children(node, table).flat_map(move |table| children(table, row))
}

/// A comment may be within it.
fn text(node: Node) -> String {
    let parts = node.children().filter(Node::is_text).filter_map(|part| part.text());
    String::from_iter(parts).trim().into()
}

/// The child of that name, unless it says that there is nothing to say.
fn value<'a, 'b>(node: Node<'a, 'b>, name: &'static str) -> Option<Node<'a, 'b>> {
    children(node, name).next().filter(|child| !["", "NA"].contains(&&*text(*child)))
}

impl Reader<'_> {
    fn origin_at(&self, offset: usize) -> Origin {
        let line = 1 + self.lines.partition_point(|start| *start <= offset) as u32;
        Origin { module: self.module.into(), line }
    }

    fn origin(&self, node: Node) -> Origin {
        self.origin_at(node.range().start)
    }

    fn error_at(&self, offset: usize, text: impl Display) -> Error {
        Exception::ErrorReadingFOM.because(format_args!("{}: {text}", self.origin_at(offset)))
    }

    fn error(&self, node: Node, text: impl Display) -> Error {
        self.error_at(node.range().start, text)
    }

    fn stated(&self, node: Node, name: &'static str) -> Stated<String> {
        value(node, name).map(|child| (text(child), self.origin(child)))
    }

    fn parsed<T>(
        &self,
        node: Option<Node>,
        form: &str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<Stated<T>> {
        let read = |node: Node| match parse(&text(node)) {
            Some(value) => Ok((value, self.origin(node))),
            None => Err(self.error(node, format_args!("{:.64?} is not {form}", text(node)))),
        };
        node.map(read).transpose()
    }

    /// It must differ from those that are `taken` in the same place.
    fn name(&self, node: Node, is_taken: impl Fn(&str) -> bool) -> Result<String> {
        let (name, kind) =
            (children(node, "name").next().map(text).unwrap_or_default(), node.tag_name().name());
        let is_bad = |c: char| c == '.' || c.is_whitespace() || c.is_control();
        if name.is_empty() {
            Err(self.error(node, format_args!("this <{kind}> has no <name>")))
        } else if name.contains(is_bad) || name.len() > MAX_NAME {
            let rule = format!("a name has no dot or space, and at most {MAX_NAME} bytes");
            Err(self.error(node, format_args!("{name:.64?} cannot be a name: {rule}")))
        } else if is_taken(&name) {
            Err(self.error(node, format_args!("an earlier <{kind}> here is also called `{name}`")))
        } else {
            Ok(name)
        }
    }

    fn model(&self, root: Node) -> Result<Model> {
        if root.tag_name().name() != "objectModel" {
            let found = root.tag_name().name();
            return Err(self.error(
                root,
                format_args!("it begins with <{found:.64}>, and a FOM with <objectModel>"),
            ));
        }
        let mut model = Model::default();
        for node in below(root, "objects", "objectClass") {
            self.root_class(node, OBJECT_ROOT, ["objectClass", "attribute"], &mut model.objects)?;
        }
        for node in below(root, "interactions", "interactionClass") {
            self.root_class(
                node,
                INTERACTION_ROOT,
                ["interactionClass", "parameter"],
                &mut model.interactions,
            )?;
        }
        for node in below(root, "dimensions", "dimension") {
            let name = self.name(node, |name| model.dimensions.contains_key(name))?;
            model.dimensions.insert(name, self.dimension(node)?);
        }
        for node in below(root, "transportations", "transportation") {
            let answer =
                |text: &str| ["No", "Yes"].iter().position(|it| *it == text).map(|n| n == 1);
            let is_reliable = self.parsed(value(node, "reliable"), "Yes or No", answer)?;
            model.transportations.insert(self.name(node, |_| false)?, is_reliable);
        }
        for node in children(root, "switches").flat_map(|table| table.children()) {
            if let Some(switch) = Switch::named(node.tag_name().name()) {
                model
                    .switches
                    .insert(switch, matches!(node.attribute("isEnabled"), Some("true" | "1")));
            } else if let Some(action) = node.attribute("resignAction") {
                let unknown =
                    || self.error(node, format_args!("{action:.64?} is no resign action"));
                model.resign_action = Some(ResignAction::named(action).ok_or_else(unknown)?);
            }
        }
        Ok(model)
    }

    fn root_class(
        &self,
        node: Node,
        root: &str,
        tags: [&'static str; 2],
        all: &mut BTreeMap<String, Class>,
    ) -> Result<()> {
        if self.name(node, |_| all.contains_key(""))? != root {
            return Err(self.error(node, format_args!("the outermost class must be `{root}`")));
        }
        self.class(node, String::new(), tags, all)
    }

    fn class(
        &self,
        node: Node,
        name: String,
        tags @ [subclass, field]: [&'static str; 2],
        all: &mut BTreeMap<String, Class>,
    ) -> Result<()> {
        self.names.update(|bytes| bytes + name.len());
        if self.names.get() > MAX_NAMES {
            return Err(
                self.error(node, format_args!("the classes' full names pass {MAX_NAMES} bytes"))
            );
        }
        let mut class =
            Class { transportation: self.stated(node, "transportation"), ..Class::default() };
        // In 2010 an attribute has dimensions, and in 2025 its class.
        for owner in children(node, field).chain([node]) {
            let named = below(owner, "dimensions", "dimension")
                .filter(|it| !["", "NA"].contains(&&*text(*it)));
            named.for_each(|it| _ = class.dimensions.entry(text(it)).or_insert(self.origin(it)));
        }
        for node in children(node, "directedInteraction") {
            class.directed.extend(self.stated(node, "name"));
        }
        for node in children(node, field) {
            let name = self.name(node, |name| class.fields.contains_key(name))?;
            let [data_type, transportation] =
                ["dataType", "transportation"].map(|it| self.stated(node, it));
            class
                .fields
                .insert(name, Field { origin: self.origin(node), data_type, transportation });
        }
        let full = |own: &str| if name.is_empty() { own.into() } else { format!("{name}.{own}") };
        for node in children(node, subclass) {
            let own = self.name(node, |own| all.contains_key(&full(own)))?;
            self.class(node, full(&own), tags, all)?;
        }
        all.insert(name, class);
        Ok(())
    }

    fn dimension(&self, node: Node) -> Result<Dimension> {
        let positive = |text: &str| text.parse().ok().filter(|bound| *bound > 0);
        let upper_bound =
            self.parsed(value(node, "upperBound"), "a number from 1 to 4294967295", positive)?;
        let most = upper_bound.as_ref().map_or(u32::MAX, |(bound, _)| *bound);
        let range = |text: &str| {
            if text == "Excluded" {
                return Some(Unspecified::Excluded);
            }
            let inner = text.strip_prefix('[').and_then(|it| it.strip_suffix(')'));
            let range = match inner.map(|it| it.split_once("..").ok_or(it)) {
                Some(Ok((low, high))) => low.trim().parse().ok()?..high.trim().parse().ok()?,
                Some(Err(low)) => low.trim().parse().ok()?..most,
                None => {
                    text.parse().ok().and_then(|point: u32| Some(point..point.checked_add(1)?))?
                }
            };
            (!range.is_empty() && range.end <= most).then_some(Unspecified::Range(range))
        };
        let default = self.parsed(
            value(node, "value"),
            "`Excluded`, or a range such as [0..10) within the upper bound",
            range,
        )?;
        Ok(Dimension { upper_bound, default })
    }
}
