//! Files that are cut off, corrupt, or not captures at all.

use capture::{Error, Reader};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::build::Order::{Big, Little};
use crate::build::*;
use crate::{payloads, read};

#[track_caller]
fn assert_refused(file: &[u8], expected: &str) {
    let outcome = Reader::new(file).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let message = outcome.unwrap_err().to_string();
    assert!(message.contains(expected), "{message}");
}

#[test]
fn other_files_are_called_what_they_are() {
    assert_refused(b"", "is empty");
    assert_refused(b"\x28\xb5\x2f\xfd", "`zstd -d`");
    assert_refused(b"time,entity\n1,2\n", r#"begins with "time,entity\n""#);
    assert_refused(&pcap(RAW, &[])[..10], "inside its file header, after 10 bytes");
    assert_refused(&Big.section()[..20], "inside its file header, after 20 bytes");
    assert_refused(&pcap(105, &[]), "link type 105, declared at byte 20");
    assert_refused(&pcapng(Big, 105, &[packet(b"")]), "link type 105, declared at byte 28");
}

#[test]
fn a_path_that_cannot_be_read_gives_the_cause() {
    let message = |path| Reader::open(path).err().unwrap().to_string();
    assert!(message("absent.pcap").starts_with("cannot open absent.pcap: No such file"));
    assert!(message(".").contains("Is a directory"));
}

#[test]
fn corrupt_records_are_located() {
    let with_length = |mut file: Vec<u8>, at: usize, length: u32| {
        file[at..at + 4].copy_from_slice(&length.to_le_bytes());
        file
    };
    let frames = [packet(b"one"), packet(b"two")];
    for length in [5000, u32::MAX] {
        let file = with_length(pcap(RAW, &frames), 32, length);
        assert_refused(&file, &format!("at byte 24 claims a length of {length}"));
    }
    for length in [0, 33, 40, 1 << 30] {
        let file = with_length(pcapng(Little, RAW, &frames), 76, length);
        assert_refused(&file, &format!("at byte 72 claims a length of {length}"));
    }
    let orphan = [Big.section(), Big.enhanced_packet(0, 0, &frames[0])].concat();
    assert_refused(&orphan, "at byte 28 is from an undeclared interface");
}

#[test]
fn a_cut_off_last_packet_is_only_remarked() {
    let formats: [fn(&[Vec<u8>]) -> _; 2] = [|f| pcap(RAW, f), |f| pcapng(Big, RAW, f)];
    for format in formats {
        let frames = [packet(b"whole"), packet(b"cut")];
        let (boundary, file) = (format(&frames[..1]).len(), format(&frames));
        for length in boundary..file.len() {
            let (datagrams, remarks) = read(&file[..length]);
            assert_eq!(payloads(&datagrams), [b"whole"]);
            assert_eq!(remarks.cut_off, length > boundary);
        }
    }
}

#[test]
fn mutated_files_end_with_at_most_one_error() {
    let v4 = [fragments_v4(1, &[1; 40], 16), vec![packet(b"plain")]].concat();
    let frames: Vec<_> = (v4.iter().map(|ip| ethernet(&[0x8100, 1, 0x0800], ip)))
        .chain(fragments_v6(1, &[2; 40], 16).iter().map(|ip| ethernet(&[0x86dd], ip)))
        .collect();
    let originals = [
        pcap(ETHERNET, &frames),
        [pcapng(Little, ETHERNET, &frames), Little.simple_packet(&frames[3])].concat(),
        [pcapng(Big, ETHERNET, &frames), pcapng(Little, RAW, &v4)].concat(),
    ];

    let (mut survived, mut refused) = (0, 0);
    for seed in 0..30_000 {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let mut file = originals[seed as usize % originals.len()].clone();
        for _ in 0..random.random_range(1..6) {
            let at = random.random_range(0..file.len() - 4);
            match random.random_range(0..8) {
                0 => drop(file.drain(at..at + 4)),
                1 => file[at..at + 4].fill(0),
                2 => file[at..at + 4].fill(0xff),
                3 | 4 => file[at] ^= 1 << random.random_range(0..8),
                _ => file[at] = random.random(),
            }
        }
        let items: Vec<Result<_, Error>> = match Reader::new(&file[..]) {
            Ok(reader) => reader.take(100).collect(),
            Err(error) => vec![Err(error)],
        };
        assert!(items.len() < 100, "seed {seed}");
        match items.iter().position(Result::is_err) {
            Some(at) => {
                assert_eq!(at, items.len() - 1, "seed {seed}");
                refused += 1;
            }
            None => survived += 1,
        }
    }
    assert!(survived > 3000 && refused > 3000, "{survived} survived, {refused} were refused");
}
