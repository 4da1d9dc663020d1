"""Bad input gets an exception that names the cause."""

import math

import pytest
from support import CHANNEL, PATIENCE

import afsp
from afsp import InvalidError, LimitError


@pytest.mark.parametrize(
    ("options", "kind", "text"),
    [
        ({"channel": "exercise"}, InvalidError, "not a channel such as"),
        ({"channel": "127.0.0.1:3000"}, InvalidError, "neither a multicast group"),
        ({"key_file": "/absent/keys"}, InvalidError, "/absent/keys"),
        ({"space": "absent"}, InvalidError, "absent"),
        ({"interface": "absent0"}, InvalidError, "no interface"),
        ({"ttl": 256}, InvalidError, "ttl is from 0 to 255, not 256"),
        ({"ttl": "1"}, TypeError, "ttl must be an int, not str"),
        ({"distributors": "127.0.0.1"}, InvalidError, "names no interface"),
        ({"interface": None, "distributors": ["a b:c"]}, InvalidError, "no host and port"),
        ({"interface": None, "serve": "here"}, InvalidError, "serve is an address"),
        ({"qualifier": "main"}, InvalidError, "only a member that serves"),
        ({"links": "127.0.0.1"}, InvalidError, "only a member that serves"),
        ({"rate": 1}, InvalidError, "32000"),
        ({"max_datagram": 1}, InvalidError, "1232"),
        ({"object_timeout": -1}, InvalidError, "object_timeout cannot be -1.0 seconds"),
    ],
)
def test_joining(join, options, kind, text):
    with pytest.raises(kind, match=text):
        join(**options)


def test_keys_are_never_left_out_by_default():
    with pytest.raises(TypeError, match="key_file"):
        afsp.Member(CHANNEL)


@pytest.mark.parametrize(
    ("arguments", "kind", "text"),
    [
        ({"class_id": 2}, InvalidError, "class 2 is not published"),
        ({"class_id": -1}, InvalidError, "class_id is from 0 to 4294967295, not -1"),
        ({"object_id": 0}, InvalidError, "cannot be 0"),
        ({"object_id": 2**64}, InvalidError, "object_id is from 0 to"),
        ({"payload": "text"}, TypeError, "payload must be bytes, not str"),
        ({"payload": 5}, TypeError, "payload must be bytes, not int"),
        ({"payload": bytes(70_000)}, LimitError, "bytes in a payload"),
        ({"position": range(7)}, LimitError, "coordinates"),
        ({"position": "xy"}, TypeError, "real number"),
        ({"delivery": "sure"}, InvalidError, "state-consistent or reliable, not"),
        ({"delivery": "minimum-rate"}, InvalidError, "needs an interval"),
        ({"delivery": "reliable", "interval": 1}, InvalidError, "only minimum-rate"),
        ({"delivery": "best-effort", "to": 1}, InvalidError, "only a reliable interaction"),
        ({"interval": 1, "deadline": 1}, InvalidError, "only a reliable message"),
        ({"deadline": math.nan}, InvalidError, "deadline cannot be NaN"),
    ],
)
def test_sending(join, arguments, kind, text):
    member = join()
    member.publish(1)
    with pytest.raises(kind, match=text):
        member.send(**{"class_id": 1, "payload": b"", **arguments})


def test_calls_that_do_not_suit_the_space_or_the_declarations(join):
    member = join()
    with pytest.raises(ValueError, match="no dimension `force`"):
        member.subscribe(where="force = 1")
    with pytest.raises(InvalidError, match="not plain datagrams"):
        member.datagrams()
    with pytest.raises(InvalidError, match="not plain datagrams"):
        member.send_datagram(b"")
    member.publish(1)
    member.unpublish(1)
    with pytest.raises(InvalidError, match="class 1 is not published"):
        member.unpublish(1)


def test_timeouts(join):
    member = join()
    member.subscribe()
    for timeout in -1, 0, 0.12:
        with pytest.raises(TimeoutError):
            member.recv(timeout)
    with pytest.raises(InvalidError, match="NaN"):
        member.recv(math.nan)
    with pytest.raises(TimeoutError, match="no router answers"):
        member.wait_in_force(0.01)
    assert member.status == "no-router"


def test_a_closed_member_gives_what_had_come_and_then_refuses(pair):
    sender, receiver = pair
    sender.send(1, b"first", delivery="reliable")
    receiver.recv(PATIENCE)
    sender.send(1, b"last", to=receiver.id)
    sender.flush(PATIENCE)
    receiver.close()
    assert [event.payload for event in receiver] == [b"last"]
    for call in receiver.recv, receiver.subscribe, receiver.flush, lambda: receiver.send(1, b""):
        with pytest.raises(afsp.ClosedError):
            call()
