//! Short texts as keys. The first byte is the most significant, so a prefix is an interval.

/// A key holds no more, so a dimension this wide may be just the start of a longer field.
const WIDEST: usize = 8;

/// A text from a filter, for a field of `width` bytes.
pub struct Text {
    bytes: Vec<u8>,
    /// Whether it ends in `*`.
    is_prefix: bool,
    width: usize,
}

impl Text {
    /// Reads what is between the quotes.
    pub fn read(written: &str, width: u8) -> Result<Self, &'static str> {
        let (mut bytes, mut rest, mut is_prefix) = (Vec::new(), written.as_bytes(), false);
        let digit = |byte: &u8| char::from(*byte).to_digit(16).map(|digit| digit as u8);
        loop {
            let (byte, after) = match rest {
                [] => return Ok(Self { bytes, is_prefix, width: width.into() }),
                [b'*'] => {
                    (rest, is_prefix) = (&[], true);
                    continue;
                }
                [b'*', ..] => return Err("`*` can only end a text; write `\\*` for a star"),
                [b'\\', b'0', after @ ..] => (0, after),
                [b'\\', b'x', a, b, after @ ..] if let Some((a, b)) = digit(a).zip(digit(b)) => {
                    (a << 4 | b, after)
                }
                [b'\\', byte @ (b'\\' | b'*' | b'"' | b'\''), after @ ..] => (*byte, after),
                [b'\\', ..] => {
                    return Err("the escapes are `\\0`, `\\xNN`, `\\*`, `\\\"` and `\\\\`");
                }
                [byte, after @ ..] => (*byte, after),
            };
            bytes.push(byte);
            rest = after;
        }
    }

    /// Whether a record with its key may yet have another text.
    pub fn is_cut(&self) -> bool {
        self.bytes.len() > self.width || self.bytes.len() == WIDEST && !self.is_prefix
    }

    /// The first and last key of the fields that hold it.
    pub fn keys(&self) -> (u64, u64) {
        self.with_spaces(0)
    }

    /// The same for each number of spaces that may pad it. Unless it `covers`, it leaves out
    /// what may be the start of a longer text, as `"COMPANY "` is of `"COMPANY A"`.
    pub fn paddings(&self, covers: bool) -> impl Iterator<Item = (u64, u64)> {
        let most = if self.is_prefix { 0 } else { self.width.saturating_sub(self.bytes.len()) };
        let is_doubtful = self.is_cut() || self.width == WIDEST && !self.is_prefix;
        (0..most + usize::from(covers || !is_doubtful)).map(|spaces| self.with_spaces(spaces))
    }

    /// Senders leave anything in the bytes after a NUL.
    fn with_spaces(&self, spaces: usize) -> (u64, u64) {
        let key = |filler: u8| {
            let padded = self.bytes.iter().copied().chain(std::iter::repeat_n(b' ', spaces));
            let ended = padded.chain((!self.is_prefix).then_some(0));
            let field = ended.chain(std::iter::repeat(filler)).take(self.width);
            field.fold(0, |key, byte| key << 8 | u64::from(byte))
        };
        (key(0), key(0xff))
    }
}

fn bytes(key: u64, width: u8) -> Vec<u8> {
    key.to_be_bytes()[8 - usize::from(width)..].into()
}

fn without_last(mut bytes: Vec<u8>, filler: u8) -> Vec<u8> {
    while bytes.pop_if(|last| *last == filler).is_some() {}
    bytes
}

fn quoted(bytes: &[u8], end: &str) -> String {
    let escaped = bytes.iter().map(|&byte| match byte {
        0 => "\\0".into(),
        b'\\' | b'*' | b'"' => format!("\\{}", char::from(byte)),
        b' '..=b'~' => char::from(byte).to_string(),
        _ => format!("\\x{byte:02x}"),
    });
    format!("\"{}{end}\"", String::from_iter(escaped))
}

/// What a field says, without its padding.
pub fn value(key: u64, width: u8) -> String {
    let said = bytes(key, width).into_iter().take_while(|byte| *byte != 0).collect();
    quoted(&without_last(said, b' '), "")
}

/// A text whose first key is `key`.
pub fn starting(key: u64, width: u8) -> String {
    quoted(&without_last(bytes(key, width), 0), "")
}

/// A text whose last key is `key`.
pub fn ending(key: u64, width: u8) -> String {
    let start = without_last(bytes(key, width), 0xff);
    quoted(&start, if start.len() < width.into() { "*" } else { "" })
}

/// A text whose keys are just `low..=high`, if there is one.
pub fn spanning(low: u64, high: u64, width: u8) -> Option<String> {
    let (first, last) = (bytes(low, width), bytes(high, width));
    let shared = first.iter().zip(&last).take_while(|(a, b)| a == b).count();
    let is_open = first.iter().zip(&last).skip(shared).all(|pair| pair == (&0, &0xff));
    is_open.then(|| quoted(&first[..shared], if low == high { "" } else { "*" }))
}
