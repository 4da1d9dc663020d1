//! The first exchange on a connection, which says whether it goes on with a session.

use std::future::poll_fn;

use super::{Connection, Error, in_time};
use crate::Malformed;

/// What the end that connects says.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Hello {
    /// Drawn at random when that end starts.
    pub instance: u64,
    /// The session that it has, or 0.
    pub session: u64,
    /// Its router's name.
    pub name: String,
}

/// The answer of the end that listens.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Welcome {
    /// The Hello's if that goes on, and else a new one. It is not 0.
    pub session: u64,
    /// Its router's name.
    pub name: String,
}

fn encode(numbers: &[u64], text: &str) -> Vec<u8> {
    let text = &text.as_bytes()[..text.len().min(u8::MAX.into())];
    let numbers = numbers.iter().flat_map(|number| number.to_be_bytes());
    numbers.chain([text.len() as u8]).chain(text.iter().copied()).collect()
}

/// Bytes after the text are left for later versions.
fn decode<const N: usize>(bytes: &[u8]) -> Result<([u64; N], String), Error> {
    let malformed = || Error::Other(Malformed.to_string());
    let (numbers, rest) = bytes.split_at_checked(8 * N).ok_or_else(malformed)?;
    let text = rest.split_first().and_then(|(length, rest)| rest.get(..usize::from(*length)));
    let numbers = std::array::from_fn(|n| u64::from_be_bytes(numbers.as_chunks().0[n]));
    Ok((numbers, String::from_utf8_lossy(text.ok_or_else(malformed)?).into()))
}

impl Connection {
    pub(super) async fn greet(&mut self, hello: &Hello) -> Result<Welcome, Error> {
        let question = encode(&[hello.instance, hello.session], &hello.name);
        match decode(&in_time(self.ask(&question)).await?)? {
            ([0], reason) => Err(Error::Refused(reason)),
            ([session], name) => Ok(Welcome { session, name }),
        }
    }

    pub(super) async fn read_hello(&mut self) -> Result<Hello, Error> {
        let ([instance, session], name) = decode(&self.read_question().await?)?;
        Ok(Hello { instance, session, name })
    }

    /// Answers the Hello.
    pub async fn welcome(&mut self, welcome: &Welcome) -> Result<(), Error> {
        in_time(self.reply(&encode(&[welcome.session], &welcome.name))).await
    }

    /// Answers the Hello, and waits for the other end to read that and close.
    pub async fn refuse(mut self, reason: &str) {
        let refusal = async {
            self.reply(&encode(&[0], reason)).await?;
            poll_fn(|context| self.poll_receive(context)).await
        };
        let _ = in_time(refusal).await;
    }
}
