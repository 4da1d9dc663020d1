//! `afsp.h` and `libafsp.so.1`.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use afsp::blocking::Member;
use afsp::{Auth, Class, Delivery, Event, ObjectId, Options, Outgoing};
use anyhow::{Context, Result};
use tempfile::TempDir;
use testbed::{CHANNEL, Config, Impairment, Network, PATIENCE};

use crate::builds::{Build, on_each_build, output};
use crate::listing::Listing;
use crate::support::*;

on_each_build!(declarations_and_symbols_are_kept);

/// The one struct that only the library makes, and so the one that may grow.
const EVENT: &str = "typedef struct afsp_event";

/// Installs the library as a user would.
fn install(build: Build) -> Result<TempDir> {
    let (prefix, mut script) =
        (TempDir::new()?, Command::new(build.sources().join("afsp-c/install.sh")));
    output(
        script.arg(prefix.path()).arg(build.programs()).env_remove("DESTDIR").env_remove("LIBDIR"),
    )?;
    Ok(prefix)
}

fn is_in_name(c: char) -> bool {
    c.is_alphanumeric() || c == '_'
}

fn list_header(listing: &mut Listing, header: &str) {
    let mut code = String::new();
    for line in header.lines().filter_map(|line| line.split("//").next()) {
        match line.strip_prefix("#define ") {
            Some(constant) if constant.contains(' ') => listing.add("constants", constant),
            _ if line.starts_with(['#', 'e']) && !line.ends_with([',', ';'])
                || line.trim() == "}" => {}
            _ => code.extend(line.split_whitespace().flat_map(|word| [word, " "])),
        }
    }
    let mut fields: Option<(&str, Vec<&str>)> = None;
    for statement in code.split(';').map(str::trim) {
        if let Some((name, first)) = statement.split_once(" { ") {
            fields = Some((name, vec![first]));
        } else if let Some((name, all)) = fields.take_if(|_| statement.starts_with('}')) {
            all.iter().zip(1..).for_each(|(field, n)| listing.add(name, format!("{n:02} {field}")));
            if name != EVENT {
                listing.add(name, format!("{} fields", all.len()));
            }
        } else if let Some((_, all)) = &mut fields {
            all.push(statement);
        } else if let Some((name, parameters)) = statement.split_once('(') {
            // Callers do not depend on the names of parameters.
            let parameters = parameters.trim_end_matches(')').split(", ");
            let types = Vec::from_iter(parameters.map(|it| it.trim_end_matches(is_in_name).trim()));
            listing.add("functions", format!("{name}({})", types.join(", ")));
        } else if !statement.is_empty() {
            listing.add("types", statement);
        }
    }
}

fn declarations_and_symbols_are_kept(build: Build) -> Result<()> {
    let (prefix, mut listing) = (install(build)?, Listing::default());
    list_header(&mut listing, &fs::read_to_string(prefix.path().join("include/afsp.h"))?);
    let library = prefix.path().join("lib/libafsp.so");
    let symbols = output(Command::new("nm").args(["--dynamic", "--defined-only"]).arg(&library))?;
    let names = symbols.split_whitespace().filter(|word| word.starts_with("afsp_"));
    names.for_each(|name| listing.add("symbols", name));
    let headers = output(Command::new("objdump").arg("--private-headers").arg(&library))?;
    let soname = headers.split_whitespace().skip_while(|word| *word != "SONAME").nth(1);
    listing.add("soname", soname.context("the library has no soname")?);
    listing.check("c.txt", build)
}

/// Builds a C program of the release against the release's header and library.
fn compile(prefix: &TempDir, source: &str) -> Result<PathBuf> {
    let source = Build::Released.sources().join(source);
    let program = prefix.path().join(source.file_stem().context("it has no name")?);
    let mut compiler = Command::new("cc");
    compiler.arg(source).args(["-pthread", "-Iinclude", "-Llib", "-lafsp", "-o"]).arg(&program);
    output(compiler.current_dir(prefix.path()))?;
    Ok(program)
}

/// Mixed libraries also read each other's content headers.
#[test]
#[ignore = "cargo xtask compat"]
fn the_released_examples_print_the_same_with_either_library_at_either_end() -> Result<()> {
    let config = Config::default().channels(channel_table("exercise", CHANNEL, "objects"));
    let network = start_with(pair(), &config)?;
    let (old, new) = (install(Build::Released)?, install(Build::Current)?);
    let watch = compile(&old, "afsp-c/examples/watch.c")?;
    let drive = compile(&old, "afsp-c/examples/drive.c")?;
    let spawn = |host, program, prefix: &TempDir, arguments: &[&str]| {
        let mut command = network.node(host).command(program);
        command.arg(CHANNEL.to_string()).args(arguments);
        network.node(host).spawn("c", command.env("LD_LIBRARY_PATH", prefix.path().join("lib")))
    };
    let run = |watching, driving| {
        let filter = "x in 25..70 and y <= 200 or x >= 180 and y = 300";
        let mut watcher = spawn("h2", &watch, watching, &[filter])?;
        watcher.wait_for_line("in force", PATIENCE)?;
        spawn("h1", &drive, driving, &[])?.output()?;
        watcher.output()
    };

    let expected = run(&old, &old)?;
    ["1 entered", "2 at 30, 200", "2 moved away", "3 is gone"]
        .iter()
        .for_each(|it| assert_has(&expected, it));
    for (watching, driving) in [(&new, &new), (&old, &new), (&new, &old)] {
        assert_eq!(run(watching, driving)?, expected);
    }
    Ok(())
}

#[test]
#[ignore = "cargo xtask compat"]
fn released_routers_carry_repairs_and_a_released_member_gets_best_effort() -> Result<()> {
    let network = Network::build(topology(
        "routers = ['r1', 'r2']
         hosts = ['h1', 'h2', 'h3']
         link = [
             { ends = ['r1', 'r2'], impair = { delay = '1ms' } },
             { ends = ['r1', 'h1'] }, { ends = ['r2', 'h2'] }, { ends = ['r1', 'h3'] },
         ]",
    ))?;
    network.routers().for_each(|router| Build::Released.install_on(router));
    network.start_routers(
        &Config::default().channels(channel_table("exercise", CHANNEL, "objects")),
    )?;
    network.wait_until_settled()?;
    let (old, host) = (install(Build::Released)?, network.node("h3"));
    let mut command = host.command(compile(&old, "afsp-c/examples/watch.c")?);
    command.args([&CHANNEL.to_string(), "all"]).env("LD_LIBRARY_PATH", old.path().join("lib"));
    let mut watcher = host.spawn("c", &mut command)?;
    watcher.wait_for_line("in force", PATIENCE)?;

    let join = |host| {
        network.node(host).enter(|| Ok(Member::join(Options::new(CHANNEL.into(), Auth::None))?))
    };
    let (sender, receiver, (tank, end)) = (join("h1")?, join("h2")?, (Class(1), Class(2)));
    sender.publish(Class::ANY)?;
    receiver.subscribe(tank, None)?;
    receiver.in_force(PATIENCE)?;
    network.link("r1-r2").impair(Impairment { loss: 20.0, ..Impairment::default() })?;
    let mut expected = String::from("in force\n");
    for id in 1..=40 {
        let delivery = [Delivery::Reliable, Delivery::StateConsistent][id % 2];
        let text = "x".repeat(100 * id);
        let update = Outgoing::update(tank, ObjectId(id as u64), text.as_bytes());
        sender.send(update.at(&[1.0, 2.0]).delivery(delivery))?;
        expected += &format!("{id} entered\n{id} at 1, 2: {text}\n");
        assert!(matches!(receiver.recv_timeout(PATIENCE)?, Some(Event::Entered(..))));
        assert!(
            matches!(receiver.recv_timeout(PATIENCE)?, Some(Event::Message(it)) if it.payload == text.as_bytes())
        );
    }
    sender.send(Outgoing::interaction(end, &[]))?;
    assert_eq!(watcher.output()?, expected);
    assert!(sender.counters().repairs > 0);
    Ok(())
}

#[test]
#[ignore = "cargo xtask compat"]
fn the_released_test_of_every_call_passes_with_the_current_library() -> Result<()> {
    let network = Network::build(single())?;
    let (router, free) = (keys::key(1, "router", "router"), keys::key(2, "host", "host"));
    let narrow = keys::key(3, "host", "host") + "channels = ['things']\n";
    let file = |name, keys: &[&str]| keys::key_file(&network, name, keys);
    let (config, things) =
        (keys::keyed(&file("routers", &[&router, &free, &narrow])?), "239.1.2.4:3000");
    network.start_routers(&config.append(channel_table("things", things, "objects")))?;
    network.wait_until_settled()?;

    let (old, new, host) =
        (install(Build::Released)?, install(Build::Current)?, network.node("h1"));
    let mut command = host.command(compile(&old, "testbed/tests/c/calls.c")?);
    command.args([things, &CHANNEL.to_string(), &format!("key-file={}", file("free", &[&free])?)]);
    command.arg(file("narrow", &[&narrow])?).env("LD_LIBRARY_PATH", new.path().join("lib"));
    assert_eq!(host.spawn("c", &mut command)?.output()?.trim(), env!("CARGO_PKG_VERSION"));
    Ok(())
}
