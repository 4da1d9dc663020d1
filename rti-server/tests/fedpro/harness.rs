//! The real binary on loopback, through a distributor of the test's own, and federates of `fom.xml`.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::SocketAddr;
use std::ops::{Deref, DerefMut};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, channel};
use std::time::{Duration, Instant};

use afsp::blocking::Member;
use afsp::{Auth, Options};

use crate::client::{Client, PATIENCE, at, dial, field, integer, message, one, text};

pub const PROGRAM: &str = env!("CARGO_BIN_EXE_afsp-rti");
pub const FOM: &[u8] = include_bytes!("fom.xml");
pub const CHANNEL: &str = "239.1.2.3:3000";
pub const ANY_PORT: &str = "127.0.0.1:0";

/// A member that runs a distributor, and that distributor's address.
pub fn distributor(channel: &str, space: &str, auth: Auth) -> (Member, String) {
    let options = Options::new(channel.parse().unwrap(), auth).space(space);
    let member = Member::join(options.serve(ANY_PORT.parse().unwrap(), "")).unwrap();
    eventually("a distributor", || member.distributor().is_ok());
    let address = member.distributor().unwrap().to_string();
    (member, address)
}

pub fn eventually(what: &str, mut is_there: impl FnMut() -> bool) {
    let start = Instant::now();
    while !is_there() {
        assert!(start.elapsed() < PATIENCE, "waited in vain for {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// A running `afsp-rti` that has metrics.
pub struct Program {
    pub process: Child,
    lines: Receiver<String>,
    log: Vec<String>,
}

impl Program {
    pub fn start(arguments: &[&str]) -> Self {
        let mut command = Command::new(PROGRAM);
        command.args(arguments).args(["--channel", CHANNEL, "--metrics", ANY_PORT]);
        let mut process = command.stderr(Stdio::piped()).spawn().unwrap();
        let (log, (sender, lines)) = (BufReader::new(process.stderr.take().unwrap()), channel());
        std::thread::spawn(move || {
            let log = log.lines().map_while(Result::ok).inspect(|line| eprintln!("{line}"));
            log.for_each(|line| drop(sender.send(line)));
        });
        Self { process, lines, log: Vec::new() }
    }

    pub fn signal(&self, name: &str) {
        let id = self.process.id().to_string();
        assert!(Command::new("kill").args(["-s", name, &id]).status().unwrap().success());
    }

    /// Waits for a line of the log, and gives what follows `words` in it.
    pub fn logs(&mut self, words: &str) -> String {
        loop {
            if let Some((_, rest)) = self.log.iter().find_map(|line| line.split_once(words)) {
                return rest.into();
            }
            self.log.push(self.lines.recv_timeout(PATIENCE).expect(words));
        }
    }

    pub fn listener(&mut self, what: &str) -> SocketAddr {
        self.logs(&format!("listening for {what} on ")).parse().unwrap()
    }

    pub fn metric(&mut self, name: &str) -> u64 {
        let (mut stream, mut page) = (dial(self.listener("metrics")), String::new());
        stream.write_all(b"GET /metrics HTTP/1.1\r\n\r\n").unwrap();
        stream.read_to_string(&mut page).unwrap();
        let name = format!("afsp_rti_{name} ");
        page.lines().find_map(|line| line.strip_prefix(&name)).unwrap().parse().unwrap()
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        let _ = self.process.kill().and(self.process.wait());
    }
}

pub struct Server {
    program: Program,
    pub address: SocketAddr,
    /// The distributor, and its address.
    pub hub: (Member, String),
}

impl Deref for Server {
    type Target = Program;

    fn deref(&self) -> &Program {
        &self.program
    }
}

impl DerefMut for Server {
    fn deref_mut(&mut self) -> &mut Program {
        &mut self.program
    }
}

impl Server {
    pub fn start(flags: &[&str]) -> Self {
        Self::with(Auth::None, &[flags, &["--no-auth"]].concat())
    }

    /// `auth` is its distributor's.
    pub fn with(auth: Auth, flags: &[&str]) -> Self {
        let hub = distributor(CHANNEL, "objects", auth);
        let own = ["serve", "--listen", ANY_PORT, "--distributor", &hub.1];
        let mut program = Program::start(&[&own, flags].concat());
        Self { address: program.listener("TCP"), program, hub }
    }

    pub fn client(&self) -> Client {
        Client::over(dial(self.address)).start()
    }

    pub fn user(&self, name: &str) -> User {
        User::join(self.client(), name)
    }
}

pub fn module(xml: &[u8]) -> Vec<u8> {
    field(1, message(&[b"fom.xml", xml]))
}

/// A joined federate that publishes all, with its handles.
pub struct User {
    pub client: Client,
    pub federate: Vec<u8>,
    pub class: Vec<u8>,
    pub mood: Vec<u8>,
    pub say: Vec<u8>,
    text: Vec<u8>,
}

impl User {
    pub fn join(mut client: Client, name: &str) -> Self {
        if let Err((exception, _)) = client.attempt(6, &message(&[b"chat", &module(FOM)])) {
            assert_eq!(exception, "FederationExecutionAlreadyExists");
        }
        let joined = client.call(17, &[name.as_bytes(), b"user", b"chat"]);
        assert_eq!(text(&joined, &[2]), "HLAfloat64Time");
        let (class, say) = (client.call(126, &[b"User"]), client.call(135, &[b"Say"]));
        let (mood, text) =
            (client.call(131, &[&class, b"Mood"]), client.call(137, &[&say, b"Text"]));
        client.call(35, &[&class, &one(&mood)]);
        client.call(38, &[&say]);
        Self { client, federate: at(&joined, &[1]), class, mood, say, text }
    }

    pub fn subscribed(mut self) -> Self {
        self.client.call(43, &[&self.class, &one(&self.mood)]);
        self.client.call(49, &[&self.say]);
        self
    }

    /// The parameters of a `Say`.
    pub fn saying(&self, words: &str) -> Vec<u8> {
        one(&message(&[&self.text, words.as_bytes()]))
    }

    pub fn say(&mut self, words: &str) {
        let values = self.saying(words);
        self.client.call(64, &[&self.say, &values]);
    }

    pub fn hear(&mut self) -> String {
        text(&self.client.callback(33), &[2, 1, 2])
    }

    pub fn register(&mut self) -> Vec<u8> {
        self.client.call(60, &[&self.class])
    }

    pub fn update(&mut self, object: &[u8], mood: &str) {
        self.client.call(62, &[object, &one(&message(&[&self.mood, mood.as_bytes()])), b"tag"]);
    }

    /// A committed region.
    pub fn rooms(&mut self, lower: usize, upper: usize) -> Vec<u8> {
        let dimension = self.client.call(145, &[b"Room"]);
        let region = self.client.call(109, &[&one(&dimension)]);
        let range = [integer(1, lower), integer(2, upper)].concat();
        self.client.call(150, &[&region, &dimension, &range]);
        self.client.call(110, &[&one(&region)]);
        assert_eq!(self.client.call(149, &[&region, &dimension]), range);
        region
    }
}
