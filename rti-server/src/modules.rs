//! FOM modules as clients give them: a file's contents, a zip archive, or a URL.

use std::fs::File;
use std::io::{self, Cursor, Read};
use std::path::{Component, Path};

use afsp_rti::Module;
use percent_encoding::percent_decode_str;
use zip::ZipArchive;

use crate::fault::{Fault, Result, exception};
use crate::protobuf::{Decode, Fields};

/// Bytes of XML that the archives and URLs of one call may stand for.
const MAX_XML: u64 = 32 << 20;

/// Reads some modules. A URL names a file of `folder`, whatever comes before its last `/`.
pub fn read(modules: &[Fields], folder: Option<&Path>) -> Result<Vec<Module>> {
    let mut reader = Reader { modules: Vec::new(), room: MAX_XML };
    for module in modules {
        match module.choice()? {
            (1, file) => {
                let (name, xml) = Decode::decode(file)?;
                reader.modules.push(Module::parse(name, xml)?);
            }
            (2, archive) => reader.unzip(Decode::decode(archive)?)?,
            (3, url) => reader.open(Decode::decode(url)?, folder)?,
            _ => return Err(unopened("a module", "it has no file, archive or URL")),
        }
    }
    Ok(reader.modules)
}

fn unopened(name: &str, reason: impl std::fmt::Display) -> Fault {
    exception("CouldNotOpenFOM", format_args!("{name}: {reason}"))
}

struct Reader {
    modules: Vec<Module>,
    room: u64,
}

impl Reader {
    fn add(&mut self, name: &str, file: io::Result<impl Read>) -> Result<()> {
        let mut xml = Vec::new();
        let read = file.and_then(|file| file.take(self.room + 1).read_to_end(&mut xml));
        let room = self.room.checked_sub(read.map_err(|error| unopened(name, error))? as u64);
        self.room = room.ok_or_else(|| unopened(name, "a call's modules have at most 32 MiB"))?;
        self.modules.push(Module::parse(name, &xml)?);
        Ok(())
    }

    fn unzip(&mut self, bytes: &[u8]) -> Result<()> {
        let failed = |error| unopened("a compressed module", error);
        let mut archive = ZipArchive::new(Cursor::new(bytes)).map_err(failed)?;
        if archive.len() != 1 {
            return Err(unopened("a compressed module", "its archive must hold one file"));
        }
        let file = archive.by_index(0).map_err(failed)?;
        let name = String::from_utf8_lossy(file.name_raw()).into_owned();
        self.add(&name, Ok(file))
    }

    fn open(&mut self, url: &str, folder: Option<&Path>) -> Result<()> {
        if url.contains("://") && !url.starts_with("file:") {
            return Err(unopened(url, "the server fetches nothing from the network"));
        }
        let reason = "the client has sent a name and no contents, and the server has no --fom-dir";
        let folder = folder.ok_or_else(|| unopened(url, reason))?;
        let path = percent_decode_str(url.trim_start_matches("file:")).decode_utf8_lossy();
        let name = path.rsplit(['/', '\\']).next().unwrap_or_default();
        match Path::new(name).components().next() {
            Some(Component::Normal(file)) => self.add(name, File::open(folder.join(file))),
            _ => Err(unopened(url, "it names no file")),
        }
    }
}
