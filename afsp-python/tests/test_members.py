"""Blocking members, with no router."""

import array
import pickle
import socket
import time

import pytest
from support import PATIENCE, entity_state, losing, next_of, payloads, script

import afsp


def test_a_message_has_all_that_was_sent(pair):
    sender, receiver = pair
    sender.send(7, b"\0tank", object_id=2**64 - 1, position=iter([1, -2.5]))
    assert receiver.recv(PATIENCE) == afsp.Entered(class_id=7, object_id=2**64 - 1)
    message = receiver.recv(PATIENCE)
    assert message == afsp.Message(
        class_id=7,
        payload=b"\0tank",
        object_id=2**64 - 1,
        position=(1.0, -2.5),
        sender=sender.id,
        source=("127.0.0.1", message.source[1]),
        sequence=1,
        time=pytest.approx(time.time(), abs=PATIENCE),
        state=None,
        is_late=False,
        is_directed=False,
    )
    assert pickle.loads(pickle.dumps(message)) == message


def test_a_payload_is_any_buffer(pair):
    sender, receiver = pair
    for payload in bytearray(b"ab"), memoryview(b"a.b")[::2], array.array("B", b"ab"):
        sender.send(1, payload)
    assert payloads(receiver, 3) == [b"ab"] * 3


def test_subscriptions_add_up_move_and_end(join):
    sender, receiver = join(), join()
    sender.publish()
    receiver.subscribe(9)

    def passing():
        for x in range(6):
            sender.send(1, bytes([x]), position=[x])
            sender.send(2, b"of another class", position=[x])
        sender.send(9, b"end")
        return list(b"".join(iter(lambda: receiver.recv(PATIENCE).payload, b"end")))

    with receiver.subscribe(1, where="x in 1..2") as first:
        twin = receiver.subscribe(1, where="x in 1..2")
        assert passing() == [1, 2]
        twin.modify("x in 2..4")
        assert passing() == [1, 2, 3, 4]
    assert passing() == [2, 3, 4]
    first.cancel()
    with pytest.raises(afsp.ClosedError, match="cancelled"):
        first.modify("all")
    assert receiver.counters["unwanted"] == 10 + 8 + 9


def test_each_way_out_of_scope_is_named(join):
    sender, receiver = join(), join()
    sender.publish(1)
    subscription = receiver.subscribe(where="x < 10")
    for tank in 1, 2, 3:
        sender.send(1, b"", object_id=tank, position=[0])
    sender.send(1, b"", object_id=1, position=[10])
    sender.remove(2)
    assert next_of(afsp.Left, receiver) == afsp.Left(1, 1, "moved")
    assert next_of(afsp.Left, receiver) == afsp.Left(1, 2, "removed")
    subscription.cancel()
    assert next_of(afsp.Left, receiver) == afsp.Left(1, 3, "unsubscribed")

    impatient = join(object_timeout=0.05)
    impatient.subscribe()
    sender.send(1, b"", object_id=3)
    assert next_of(afsp.Left, impatient) == afsp.Left(1, 3, "timed-out")


@pytest.mark.parametrize("options", [{"interval": 0.2}, {"delivery": "state-consistent"}])
def test_a_late_subscriber_gets_the_latest_value(join, options):
    sender = join()
    sender.publish(1)
    for value in b"old", b"new":
        sender.send(1, value, object_id=5, **options)
    receiver = join()
    receiver.subscribe(1)
    message = next_of(afsp.Message, receiver)
    assert (message.payload, message.state) == (b"new", 2 if "delivery" in options else None)


def test_reliable_messages_come_once_and_in_order_through_loss(pair):
    sender, receiver = pair
    sent = [b"%d" % n for n in range(500)] + [bytes(range(256)) * 4096]
    with losing(one_in=7):
        for payload in sent:
            sender.send(1, payload, delivery="reliable")
        assert payloads(receiver, len(sent)) == sent
        sender.flush(PATIENCE)
    assert receiver.counters["lost"] > 0 < sender.counters["repairs"]


def test_a_message_that_is_past_its_deadline_is_missed(pair):
    sender, receiver = pair
    sender.send(1, b"first", delivery="reliable")
    assert payloads(receiver, 1) == [b"first"]
    with losing(one_in=1):
        sender.send(4, b"lost", deadline=0.05)
        time.sleep(0.2)
    sender.send(1, b"last", delivery="reliable")
    assert receiver.recv(PATIENCE) == afsp.Missed(sender.id, 4, None, 2)
    assert payloads(receiver, 1) == [b"last"]


def test_a_receiver_may_go_without_repairs(pair):
    sender, receiver = pair
    receiver.set_reliable(False, sender=sender.id)
    with losing(one_in=1):
        sender.send(1, b"lost", delivery="reliable")
    sender.send(1, b"last", delivery="reliable")
    assert payloads(receiver, 1) == [b"last"]


def test_a_directed_message_reaches_one_member(pair, join):
    sender, bystander = pair
    addressee = join()
    addressee.subscribe(99)
    sender.send(1, b"for you", to=addressee.id)
    message = addressee.recv(PATIENCE)
    assert (message.payload, message.is_directed) == (b"for you", True)
    sender.send(1, b"for all")
    assert payloads(bystander, 1) == [b"for all"]


def test_the_death_of_a_peer_is_told(join):
    member = join()
    member.publish()
    member.subscribe()
    peer = """
member = afsp.Member(**OPTIONS)
member.publish()
member.subscribe()
member.send(1, b'', delivery='reliable')
member.recv()
input()
"""
    with script(peer):
        peer_id = member.recv(PATIENCE).sender
        member.send(1, b"", delivery="reliable")
        member.flush(PATIENCE)
    member.send(1, b"", delivery="reliable")
    with pytest.raises(TimeoutError, match="not all receivers"):
        member.flush(0.1)
    events = sorted((member.recv(PATIENCE) for _ in range(2)), key=repr)
    assert events == [afsp.ReceiverLost(peer_id, "silent"), afsp.SenderLost(peer_id)]


@pytest.mark.parametrize("channel", ["239.1.2.3:3000", "255.255.255.255:3000"])
def test_dis_datagrams_pass_unaltered(join, channel):
    sender, receiver = join(channel, space="dis"), join(channel, space="dis")
    receiver.subscribe(where="force = friendly")
    sent = [entity_state(n, force=n % 3) for n in range(9)]
    for payload in sent:
        sender.send_datagram(payload)
    datagrams = receiver.datagrams()
    assert [next(datagrams) for _ in range(3)] == sent[1::3]


def test_a_plain_socket_is_heard(join):
    receiver = join(space="dis")
    receiver.subscribe(1)
    with socket.socket(type=socket.SOCK_DGRAM) as plain:
        plain.bind(("127.0.0.1", 0))
        plain.sendto(entity_state(1), ("239.1.2.3", 3000))
        assert receiver.recv(PATIENCE) == afsp.Datagram(entity_state(1), plain.getsockname())
