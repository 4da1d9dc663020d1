"""Filters over captures that the tests write."""

import gzip
import struct

import pytest
from support import entity_state

import afsp


def write(path, datagrams):
    """A pcap file of raw IP, from pairs of a port and a payload, a second apart."""
    parts = [struct.pack("<IHH8xII", 0xA1B2C3D4, 2, 4, 65535, 101)]
    for second, (port, payload) in enumerate(datagrams):
        size, addresses = 28 + len(payload), bytes([192, 0, 2, 1, 239, 1, 2, 3])
        parts += [
            struct.pack("<IIII", second, 500_000, size, size),
            struct.pack(">BxHH2xBB2x", 0x45, size, second, 16, 17) + addresses,
            struct.pack(">HHH2x", 4000, port, size - 20) + payload,
        ]
    path.write_bytes(b"".join(parts))
    return path


@pytest.fixture
def exercise(tmp_path):
    states = [(3000, entity_state(n, force=n % 3, x=n)) for n in range(3000)]
    return write(tmp_path / "exercise.pcap", [(53, b"a query"), *states])


def test_the_datagrams_that_match_are_given_and_counted(exercise):
    exercise.write_bytes(gzip.compress(exercise.read_bytes()))
    capture = afsp.Capture(exercise, space="dis", where="force = 1 and x >= 1500")
    source, destination = ("192.0.2.1", 4000), ("239.1.2.3", 3000)
    assert list(capture) == [
        afsp.CapturedDatagram(entity_state(n, x=n), n + 1.5, source, destination)
        for n in range(1501, 3000, 3)
    ]
    assert (capture.matched, capture.datagrams) == (500, 3000)
    assert capture.remarks == ["Skipped other UDP traffic, to port 53 (1); `port` reads any port"]


def test_a_port_may_be_chosen(exercise):
    assert [it.payload for it in afsp.Capture(exercise, space="dis", port=53)] == [b"a query"]


def test_closing_ends_it(exercise):
    with afsp.Capture(exercise, space="dis") as capture:
        next(capture)
    assert (list(capture), capture.datagrams) == ([], 1)


@pytest.mark.parametrize(("inherit", "matched"), [(False, 1), (True, 0)])
def test_an_emission_inherits_the_place_of_its_entity(tmp_path, inherit, matched):
    emission = struct.pack(">BBBB4xH2xHHH10x", 7, 1, 23, 6, 28, 1, 1, 5)
    path = write(tmp_path / "radar.pcap", [(3000, entity_state(5, x=100)), (3000, emission)])
    assert len(list(afsp.Capture(path, space="dis", where="x < 50", inherit=inherit))) == matched


def test_what_precedes_damage_is_given_first(exercise):
    exercise.write_bytes(exercise.read_bytes() + b"\xff" * 32)
    capture = afsp.Capture(exercise, space="dis")
    with pytest.raises(afsp.CaptureError, match=r"exercise\.pcap: the capture is corrupt"):
        list(capture)
    assert capture.matched == 3000


def test_bad_input_is_named(exercise):
    with pytest.raises(FileNotFoundError, match="absent"):
        afsp.Capture(exercise.with_name("absent"), space="dis")
    with pytest.raises(afsp.CaptureError, match="not a pcap"):
        afsp.Capture(__file__, space="dis")
    with pytest.raises(afsp.InvalidError, match="no dimension `forse`"):
        afsp.Capture(exercise, space="dis", where="forse = 1")
    with pytest.raises(afsp.InvalidError, match="inheritance"):
        afsp.Capture(exercise, space="objects", inherit=True)
    with pytest.warns(UserWarning, match="frequency"):
        afsp.Capture(exercise, space="dis", where="pdu = 1 and frequency = 5")
