//! Asking a daemon over HTTP.

use std::io::{self, Write};
use std::net::TcpStream;

use anyhow::Result;
use testbed::{Node, PATIENCE};

/// Where a daemon listens unless it is told otherwise.
pub const ADDRESS: &str = "127.0.0.1:3455";

/// The whole answer to a request.
pub fn http(node: Node, line: &str, host: &str) -> Result<String> {
    let mut stream = node.enter(|| Ok(TcpStream::connect(ADDRESS)?))?;
    stream.set_read_timeout(Some(PATIENCE))?;
    write!(stream, "{line} HTTP/1.1\r\nHost: {host}\r\n\r\n")?;
    Ok(io::read_to_string(stream)?)
}
