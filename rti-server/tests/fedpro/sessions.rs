//! The session layer: resuming, the grace period, bad frames and TLS.

use std::io::{Cursor, Write};
use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use crate::client::{Client, NONE, at, dial, field, message, text, words};
use crate::harness::{ANY_PORT, Server, User};

type Mistake<'a> = &'a dyn Fn(&mut Client);

/// Closes its connection, as the system does for a program that has crashed.
fn cut(client: &mut Client) {
    client.stream = Box::new(Cursor::new(Vec::new()));
}

#[test]
fn a_session_resumes_with_nothing_lost_or_doubled() {
    let mut server = Server::start(&["--grace", "1m"]);
    let [mut ann, mut bob] = ["ann", "bob"].map(|name| server.user(name).subscribed());
    let heartbeat = ann.client.send(3, &[]);
    assert_eq!(ann.client.reply(), (4, words(&[heartbeat])));

    // The call runs, but Ann reads neither its response nor the callback.
    let call = field(64, message(&[&ann.say, &ann.saying("once")]));
    let sequence = ann.client.send(20, &call);
    assert_eq!(bob.hear(), "once");
    bob.say("before");
    cut(&mut ann.client);
    server.logs("its connection has dropped");
    bob.say("during");
    assert_eq!(ann.client.resume(server.address), [0, sequence]);
    ann.client.sequence = sequence;
    ann.client.send(20, &call);
    assert_eq!(ann.client.response(64, sequence), Ok(Vec::new()));
    assert_eq!([ann.hear(), ann.hear()], ["before", "during"]);

    // The server need not have seen the old connection end.
    let _old = std::mem::replace(&mut ann.client.stream, Box::new(Cursor::new(Vec::new())));
    assert_eq!(ann.client.resume(server.address)[0], 0);
    ann.say("after");
    assert_eq!(bob.hear(), "after");
    assert_eq!(server.metric("resumes_total"), 2);

    // What it has acknowledged is gone.
    ann.client.received = NONE;
    assert_eq!(ann.client.resume(server.address)[0], 2);
}

#[test]
fn callbacks_wait_for_a_client_that_is_behind() {
    let mut server = Server::start(&[]);
    let (mut ann, mut bob) = (server.user("ann"), server.user("bob").subscribed());
    let say = |n: usize| field(64, message(&[&ann.say, &ann.saying(&n.to_string())]));
    let calls = Vec::from_iter((0..1500).map(say));
    let sent = Vec::from_iter(calls.iter().map(|call| ann.client.send(20, call)));
    sent.into_iter().for_each(|call| assert_eq!(ann.client.response(64, call), Ok(Vec::new())));
    assert!(server.metric("callbacks_total") <= 1024);
    (0..1500).for_each(|n| assert_eq!(bob.hear(), n.to_string()));
}

#[test]
fn a_crashed_federate_goes_after_the_grace_period() {
    let mut server = Server::start(&[]);
    let (mut bob, mut ann) = (server.user("bob").subscribed(), server.user("ann"));
    let object = ann.register();
    bob.client.callback(30);
    let start = Instant::now();
    cut(&mut ann.client);
    assert_eq!(at(&bob.client.callback(37), &[1]), object);
    let taken = start.elapsed();
    assert!((Duration::from_secs(3)..Duration::from_secs(5)).contains(&taken), "{taken:?}");
    assert_eq!(ann.client.resume(server.address), [1, NONE]);
    server.logs("ended: it has not resumed");
    assert_eq!(server.metric("sessions_expired_total"), 1);
}

#[test]
fn a_bad_frame_ends_its_own_session_with_a_reason() {
    let mut server = Server::start(&["--grace", "1m"]);
    let mut bob = server.user("bob").subscribed();
    let raw = |client: &mut Client, size| client.stream.write_all(&words(&[size])).unwrap();
    let mistakes: [(&str, Mistake); 6] = [
        ("a frame has 16777217 bytes", &|client| raw(client, (16 << 20) + 1)),
        ("a frame has 23 bytes", &|client| raw(client, 23)),
        ("a frame has the type 21", &|client| _ = client.send(21, &[])),
        ("a field is longer than its message", &|client| _ = client.send(20, b"\x0a\x05")),
        ("a string is not UTF-8", &|client| {
            _ = client.send(20, &field(3, field(1, field(3, [0xff]))))
        }),
        ("the id of another session", &|client| {
            client.stream.write_all(&words(&[24, 9, 1, 1, NONE, 3])).unwrap();
        }),
    ];
    let mut ann = server.user("ann");
    let object = ann.register();
    bob.client.callback(30);
    // Connecting takes time, and the other mistakes need no federate.
    let others = std::iter::repeat_with(|| {
        let mut client = Client::over(dial(server.address));
        client.send(1, &words(&[1]));
        client.read().map(|_| client).unwrap()
    });
    let clients = Vec::from_iter([ann.client].into_iter().chain(others).take(mistakes.len()));
    for ((reason, mistake), mut client) in mistakes.into_iter().zip(clients) {
        mistake(&mut client);
        let (kind, last) = std::iter::from_fn(|| client.read()).last().unwrap();
        assert!(kind == 22 && text(&last, &[1, 1]).contains(reason), "{reason}: {last:?}");
        server.logs(reason);
    }
    assert_eq!(at(&bob.client.callback(37), &[1]), object);
    assert_eq!((server.metric("protocol_errors_total"), server.metric("sessions")), (6, 1));

    let mut newer = Client::over(dial(server.address));
    newer.send(1, &words(&[2]));
    assert_eq!((newer.read(), newer.read()), (Some((2, words(&[1]))), None));
    dial(server.address).write_all(b"GET / HTTP/1.1\r\n\r\n").unwrap();
    server.logs("refused: a frame has 1195725856 bytes");
    server.user("carl").say("still here");
    assert_eq!(bob.hear(), "still here");
}

#[test]
fn a_session_over_tls_stays_with_tls() {
    let folder = tempfile::tempdir().unwrap();
    let [chain, key] = ["chain", "key"].map(|name| folder.path().join(name).display().to_string());
    let request = "req -x509 -newkey ed25519 -nodes -subj /CN=rti -addext subjectAltName=DNS:rti \
                   -addext basicConstraints=critical,CA:FALSE";
    let mut openssl = Command::new("openssl");
    let made = openssl.args(request.split(' ')).args(["-out", &chain, "-keyout", &key]).output();
    assert!(made.expect("this test needs openssl").status.success());
    let flags =
        ["--tls-cert", &chain, "--tls-key", &key, "--tls-listen", ANY_PORT, "--grace", "1m"];
    let mut server = Server::start(&flags);

    let mut roots = rustls::RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(&chain).unwrap()).unwrap();
    #[expect(deprecated, reason = "only one provider is built")]
    let config =
        rustls::ClientConfig::builder().with_root_certificates(roots).with_no_client_auth();
    let tls = rustls::ClientConnection::new(Arc::new(config), "rti".try_into().unwrap()).unwrap();
    let stream = rustls::StreamOwned::new(tls, dial(server.listener("TLS")));
    let mut ann = User::join(Client::over(stream).start(), "ann").subscribed();
    let long = "long ".repeat(10_000);
    server.user("bob").say(&long);
    assert_eq!(ann.hear(), long);
    assert_eq!(ann.client.resume(server.address), [1, NONE]);
}

#[test]
fn a_server_that_stops_tells_its_clients() {
    let mut server = Server::start(&[]);
    let mut ann = server.user("ann");
    server.signal("TERM");
    let (kind, last) = std::iter::from_fn(|| ann.client.read()).last().unwrap();
    assert_eq!((kind, text(&last, &[1, 1])), (22, "the server is stopping".into()));
    drop(ann);
    assert!(server.process.wait().unwrap().success());
}
