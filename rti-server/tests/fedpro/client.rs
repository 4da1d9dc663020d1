//! A client that shares no code with the server, and knows services by their numbers.

use std::collections::VecDeque;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

pub const PATIENCE: Duration = Duration::from_secs(30);
pub const NONE: u32 = 1 << 31;

fn varint(number: usize) -> Vec<u8> {
    match number {
        ..128 => vec![number as u8],
        _ => [vec![number as u8 | 128], varint(number >> 7)].concat(),
    }
}

fn take_varint(bytes: &mut &[u8]) -> usize {
    let byte = usize::from(*bytes.split_off_first().unwrap());
    if byte < 128 { byte } else { byte - 128 + (take_varint(bytes) << 7) }
}

/// A field of bytes, text or a message.
pub fn field(number: usize, value: impl AsRef<[u8]>) -> Vec<u8> {
    [&varint(number << 3 | 2), &varint(value.as_ref().len()), value.as_ref()].concat()
}

pub fn integer(number: usize, value: usize) -> Vec<u8> {
    [varint(number << 3), varint(value)].concat()
}

/// A message that has these as its fields 1, 2 and so on.
pub fn message(fields: &[&[u8]]) -> Vec<u8> {
    fields.iter().zip(1..).flat_map(|(value, number)| field(number, value)).collect()
}

/// A set of one item.
pub fn one(item: &[u8]) -> Vec<u8> {
    field(1, item)
}

/// A message's fields. A number has its bytes as they are sent.
pub fn fields(mut bytes: &[u8]) -> Vec<(usize, Vec<u8>)> {
    let mut all = Vec::new();
    while !bytes.is_empty() {
        let key = take_varint(&mut bytes);
        let length = match key & 7 {
            0 => bytes.iter().position(|byte| *byte < 128).unwrap() + 1,
            1 => 8,
            2 => take_varint(&mut bytes),
            other => panic!("wire type {other}"),
        };
        all.push((key >> 3, bytes.split_off(..length).unwrap().to_vec()));
    }
    all
}

/// The field that some numbers lead to, through messages within messages.
pub fn at(bytes: &[u8], path: &[usize]) -> Vec<u8> {
    path.iter().fold(bytes.to_vec(), |bytes, number| {
        fields(&bytes).into_iter().find(|it| it.0 == *number).unwrap_or_default().1
    })
}

pub fn text(bytes: &[u8], path: &[usize]) -> String {
    String::from_utf8(at(bytes, path)).unwrap()
}

pub fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

pub trait Stream: Read + Write {}
impl<T: Read + Write> Stream for T {}

pub fn dial(address: SocketAddr) -> TcpStream {
    let stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).and(stream.set_nodelay(true)).unwrap();
    stream
}

pub struct Client {
    pub stream: Box<dyn Stream>,
    pub session: [u32; 2],
    /// The number of its next frame.
    pub sequence: u32,
    pub received: u32,
    /// They have come while it waited for something else.
    pub callbacks: VecDeque<(usize, Vec<u8>)>,
}

impl Client {
    /// One that has sent nothing.
    pub fn over(stream: impl Stream + 'static) -> Self {
        let (stream, callbacks) = (Box::new(stream), VecDeque::new());
        Self { stream, session: [0; 2], sequence: 0, received: NONE, callbacks }
    }

    /// Begins a session, and connects.
    pub fn start(mut self) -> Self {
        self.send(1, &words(&[1]));
        assert_eq!(self.read(), Some((2, words(&[0]))));
        self.call(1, &[]);
        self
    }

    /// Gives the frame's number.
    pub fn send(&mut self, kind: u32, body: &[u8]) -> u32 {
        let [high, low] = self.session;
        let header = [24 + body.len() as u32, self.sequence, high, low, self.received, kind];
        self.stream.write_all(&[&words(&header), body].concat()).unwrap();
        self.sequence += 1;
        self.sequence - 1
    }

    /// The type and the body of the next frame, unless the server has closed.
    pub fn read(&mut self) -> Option<(u32, Vec<u8>)> {
        let mut header = [[0; 4]; 6];
        match self.stream.read_exact(header.as_flattened_mut()) {
            Err(error) if error.kind() == std::io::ErrorKind::UnexpectedEof => return None,
            outcome => outcome.unwrap(),
        }
        let [size, sequence, high, low, _, kind] = header.map(u32::from_be_bytes);
        let mut body = vec![0; size as usize - 24];
        self.stream.read_exact(&mut body).unwrap();
        if kind == 2 {
            self.session = [high, low];
        }
        assert_eq!(self.session, [high, low]);
        if kind >= 20 {
            assert!(self.received == NONE || sequence > self.received, "{sequence} comes again");
            self.received = sequence;
        }
        Some((kind, body))
    }

    /// Reads a frame. A callback is answered and kept, and any other is given.
    fn step(&mut self) -> Option<(u32, Vec<u8>)> {
        let (kind, body) = self.read().expect("the server has closed");
        if kind != 22 {
            return Some((kind, body));
        }
        self.callbacks.extend(fields(&body));
        self.send(23, &[words(&[self.received]), field(1, [])].concat());
        None
    }

    /// The next frame that is not a callback.
    pub fn reply(&mut self) -> (u32, Vec<u8>) {
        std::iter::repeat_with(|| self.step()).flatten().next().unwrap()
    }

    /// The result of the call that had this number, or its exception and the details.
    pub fn response(&mut self, service: usize, call: u32) -> Result<Vec<u8>, (String, String)> {
        let (kind, body) = self.reply();
        assert_eq!((kind, &body[..4]), (21, &call.to_be_bytes()[..]));
        let [(number, content)] = fields(&body[4..]).try_into().unwrap();
        if number == 1 {
            return Err((text(&content, &[1]), text(&content, &[2])));
        }
        assert_eq!(number, service + 1);
        Ok(at(&content, &[1]))
    }

    pub fn attempt(&mut self, service: usize, call: &[u8]) -> Result<Vec<u8>, (String, String)> {
        let sequence = self.send(20, &field(service, call));
        self.response(service, sequence)
    }

    #[track_caller]
    pub fn call(&mut self, service: usize, arguments: &[&[u8]]) -> Vec<u8> {
        self.attempt(service, &message(arguments)).unwrap()
    }

    #[track_caller]
    pub fn exception(&mut self, service: usize, arguments: &[&[u8]]) -> String {
        self.attempt(service, &message(arguments)).unwrap_err().0
    }

    /// The arguments of the first callback that has this number.
    pub fn callback(&mut self, number: usize) -> Vec<u8> {
        loop {
            if let Some(index) = self.callbacks.iter().position(|it| it.0 == number) {
                return self.callbacks.remove(index).unwrap().1;
            }
            assert_eq!(self.step(), None);
        }
    }

    /// Moves to a new connection. It gives the status, and the last number that the server has had.
    pub fn resume(&mut self, address: SocketAddr) -> [u32; 2] {
        self.stream = Box::new(dial(address));
        let next = std::mem::replace(&mut self.sequence, NONE);
        self.send(10, &words(&[self.received, 1]));
        self.sequence = next;
        let (kind, body) = self.read().unwrap();
        assert_eq!((kind, body.len()), (11, 8));
        [0, 1].map(|index| u32::from_be_bytes(body.as_chunks().0[index]))
    }
}
