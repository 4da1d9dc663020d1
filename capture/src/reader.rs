//! The iterator over a capture's datagrams.

use std::fs::File;
use std::io::Read;
use std::iter::FusedIterator;
use std::path::Path;

use crate::decode::{Decoder, Skip};
use crate::file::{CaptureFile, FileItem};
use crate::{Datagram, Error, Remarks};

/// The UDP datagrams of a capture, in the order of the file. An error is the last item.
pub struct Reader<R = File> {
    file: CaptureFile<R>,
    decoder: Decoder,
    remarks: Remarks,
    finished: bool,
}

impl Reader {
    /// Opens the capture at `path`.
    ///
    /// # Errors
    ///
    /// If the file cannot be opened, or as for [`Reader::new`].
    pub fn open(path: impl AsRef<Path>) -> Result<Self, Error> {
        let path = path.as_ref();
        Self::new(File::open(path).map_err(|cause| Error::Open { path: path.into(), cause })?)
    }
}

impl<R: Read> Reader<R> {
    /// Starts to read `input`, which may be a pipe and needs no buffering.
    ///
    /// # Errors
    ///
    /// If `input` does not begin with a pcap or pcapng header that this crate can use.
    pub fn new(input: R) -> Result<Self, Error> {
        Ok(Self {
            file: CaptureFile::new(input)?,
            decoder: Decoder { duplicates: Some(Default::default()), ..Decoder::default() },
            remarks: Remarks::default(),
            finished: false,
        })
    }

    /// What has been passed over so far. It is final once the iterator has ended.
    pub fn remarks(&self) -> Remarks {
        Remarks { incomplete: self.decoder.fragments.abandoned(), ..self.remarks }
    }

    fn next_datagram(&mut self) -> Result<Option<Datagram>, Error> {
        loop {
            match self.file.next_record()? {
                FileItem::Frame(frame) => match self.decoder.decode(&frame) {
                    Ok(datagram) => {
                        self.remarks.tunnelled += u64::from(self.decoder.layers.len() > 1);
                        return Ok(Some(datagram));
                    }
                    Err(Skip::Duplicate) => self.remarks.duplicates += 1,
                    Err(Skip::LinkType(kind)) => {
                        self.remarks.unknown_link.get_or_insert((kind, 0)).1 += 1
                    }
                    Err(Skip::NotUdp) => self.remarks.not_udp += 1,
                    Err(Skip::Unreadable) if frame.snapped => self.remarks.snapped += 1,
                    Err(Skip::Unreadable) => self.remarks.malformed += 1,
                    Err(Skip::Pending) => {}
                },
                FileItem::Other => {}
                FileItem::End => return Ok(None),
                FileItem::CutOff => {
                    self.remarks.cut_off = true;
                    return Ok(None);
                }
            }
        }
    }
}

impl<R: Read> Iterator for Reader<R> {
    type Item = Result<Datagram, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.finished {
            return None;
        }
        let item = self.next_datagram().transpose();
        if !matches!(item, Some(Ok(_))) {
            self.finished = true;
            self.decoder.fragments.finish();
        }
        item
    }
}

impl<R: Read> FusedIterator for Reader<R> {}
