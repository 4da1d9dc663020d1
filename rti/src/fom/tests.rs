use super::*;

fn module(name: &str, body: &str) -> Result<Module> {
    Module::parse(name, format!("<objectModel xmlns='urn:x'>\n{body}\n</objectModel>").as_bytes())
}

fn objects(classes: &str) -> String {
    format!("<objects><objectClass><name>HLAobjectRoot</name>\n{classes}</objectClass></objects>")
}

fn class(name: &str, body: &str) -> String {
    format!("<objectClass><name>{name}</name>{body}</objectClass>")
}

fn attribute(name: &str, body: &str) -> String {
    format!("<attribute><name>{name}</name>{body}</attribute>")
}

fn dimension(name: &str, body: &str) -> String {
    format!("<dimensions><dimension><name>{name}</name>{body}</dimension></dimensions>")
}

fn fom(bodies: &[&str]) -> Result<Fom> {
    let modules = bodies.iter().zip(["a.xml", "b.xml"]).map(|(body, name)| module(name, body));
    Fom::new(Module::merge(Model::default(), &modules.collect::<Result<Vec<_>>>()?)?, "f")
}

#[test]
fn modules_merge_in_any_order_and_classes_inherit() {
    let fuel = attribute("Fuel", "<transportation>AFSPstateConsistent</transportation>");
    let base = objects(&class("Vehicle", &fuel))
        + &dimension("Y", "<upperBound>9</upperBound><value>[2..5)</value>");
    let gun = attribute("Gun", "<dimensions><dimension>X</dimension></dimensions>");
    let scaffold =
        format!("<dimensions><dimension>Y</dimension></dimensions>{}", class("Tank", &gun));
    let more = objects(&class("Vehicle", &scaffold)) + &dimension("X", "");
    let [base, more] = [("a", &base), ("b", &more)].map(|(name, body)| module(name, body).unwrap());
    let [one, other] = [[base.clone(), more.clone()], [more, base]]
        .map(|modules| Fom::new(Module::merge(Model::default(), &modules).unwrap(), "f").unwrap());
    assert_eq!(one.digest, other.digest);

    let [vehicle, tank] =
        ["Vehicle", "HLAobjectRoot.Vehicle.Tank"].map(|name| one.objects.named(name).unwrap());
    let fuel = vehicle.field_named("Fuel").unwrap();
    assert_eq!(tank.fields[&fuel].transportation, Transportation::StateConsistent);
    assert_eq!(
        (tank.fields.len(), tank.lineage[1], one.objects.within(vehicle.handle).count()),
        (3, vehicle.handle, 2)
    );
    let [y, x] = ["Y", "X"].map(|name| one.dimension_named(name).unwrap());
    assert_eq!((tank.slots(), &one.dimensions[&y].default), (&[y, x][..], &Some(2..5)));
    assert!(
        ["", "Tank", "HLAobjectRootVehicle"].iter().all(|name| one.objects.named(name).is_err())
    );

    let earlier = objects(&class("Vehicle", "<dimensions><dimension>A</dimension></dimensions>"))
        + &dimension("A", "");
    let refusal = one.extend(module("c", &earlier).unwrap().0, "f").err().unwrap();
    assert!(refusal.text.contains("has dimensions already"), "{refusal}");
}

#[test]
fn a_fault_is_named_with_its_file_and_line() {
    let typed =
        |name| objects(&class("A", &attribute("x", &format!("<dataType>{name}</dataType>"))));
    let sent = |name| format!("<transportation>{name}</transportation>");
    let interaction = format!(
        "<interactions><interactionClass><name>HLAinteractionRoot</name>{}</interactionClass></interactions>",
        sent("AFSPminimumRate")
    );
    let leaves = String::from_iter((0..5000).map(|n| class(&format!("c{n}"), "")));
    let deep = (0..58).fold(leaves, |inner, _| class(&"n".repeat(255), &inner));
    let cases: [(&[&str], &str); 15] = [
        (&[&objects(&deep)], "a.xml:3: the classes' full names pass"),
        (
            &[&dimension("X", "<value>Excluded</value>"), &dimension("X", "<value>[0..5)</value>")],
            "b.xml:2: the default range of `X` is Range(0..5), but Excluded at a.xml:2",
        ),
        (&["<objects>"], "a.xml:3: it is not XML"),
        (&[&"<a>".repeat(100_000)], "a.xml:2: elements are nested more than 64 deep"),
        (&[&objects("\n<objectClass/>")], "a.xml:4: this <objectClass> has no <name>"),
        (&[&objects(&class("a.b", ""))], "a.xml:3: \"a.b\" cannot be a name"),
        (
            &[&objects(&class("A", "").repeat(2))],
            "a.xml:3: an earlier <objectClass> here is also called `A`",
        ),
        (
            &[&objects("").replace("HLAobjectRoot", "Root")],
            "a.xml:2: the outermost class must be `HLAobjectRoot`",
        ),
        (&[&dimension("X", "<upperBound>0</upperBound>")], "a.xml:2: \"0\" is not a number from 1"),
        (
            &[&dimension("X", "<upperBound>4</upperBound><value>[1..5)</value>")],
            "a.xml:2: \"[1..5)\" is not",
        ),
        (
            &[&typed("int"), &typed("real")],
            "b.xml:3: the type of `A.x` is \"real\", but \"int\" at a.xml:3",
        ),
        (
            &[&typed("int"), &objects(&attribute("x", ""))],
            "a.xml:3: `A` already inherits `x`, from b.xml:3",
        ),
        (
            &[&objects(&attribute("x", &sent("Pigeon")))],
            "a.xml:3: no module defines the transportation \"Pigeon\"",
        ),
        (
            &[&objects("<dimensions><dimension>X</dimension></dimensions>")],
            "a.xml:3: no module defines the dimension",
        ),
        (&[&interaction], "a.xml:2: `AFSPminimumRate` is for attributes"),
    ];
    for (bodies, expected) in cases {
        let error = fom(bodies).err().unwrap();
        assert!(error.text.starts_with(expected), "{error}");
    }
    for (text, expected) in [
        ("", "m:1: it is not XML"),
        ("<objectModel>\n<objects>", "m:2: the XML is cut off"),
        ("<html/>", "m:1: it begins with <html>"),
        ("<!DOCTYPE objectModel SYSTEM 'HLA.dtd'><objectModel/>", "m:1: it has a DTD"),
    ] {
        let error = Module::parse("m", text.as_bytes()).unwrap_err();
        assert!(error.text.starts_with(expected), "{error}");
    }
}

#[test]
fn a_module_may_be_in_the_encodings_that_tools_write() {
    let text =
        format!("<objectModel><!-- <a><a> -->{}</objectModel>", objects(&class("Caf\u{e9}", "")));
    let marked = format!("\u{feff}{text}");
    let utf16 = |unit: fn(u16) -> [u8; 2]| marked.encode_utf16().flat_map(unit).collect();
    let latin = text.chars().map(|c| c as u8).collect();
    for bytes in
        [marked.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes), latin]
    {
        assert!(Module::parse("m", &bytes).unwrap().0.objects.contains_key("Caf\u{e9}"));
    }
}

#[test]
fn a_module_may_have_comments_within_values_and_use_the_mims_dimensions() {
    let body = "<transportation> <!-- was reliable --> HLAbestEffort </transportation>\
                <dimensions><dimension>HLAfederate</dimension></dimensions>";
    let fom = fom(&[&objects(&class("A", &attribute("x", body)))]).unwrap();
    let class = fom.objects.named("A").unwrap();
    let field = &class.fields[&class.field_named("x").unwrap()];
    assert_eq!((field.transportation, class.dimensions.len()), (Transportation::BestEffort, 1));
}
