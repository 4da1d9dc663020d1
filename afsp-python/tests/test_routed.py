"""Members and discovery on a host whose router is `r1`, with the qualifier `main`.

`KEYS` names a key file for all its channels, and `NARROW_KEYS` one that may not use `exercise`.
"""

import asyncio
import functools
import os

import pytest
from support import CHANNEL, PATIENCE, next_of

import afsp

KEYS, THINGS = os.environ["KEYS"], "239.1.2.4:3000"


@pytest.fixture
def join(join):
    return functools.partial(join, key_file=KEYS, interface=None)


def test_a_publisher_hears_whether_it_is_wanted(join):
    sender, receiver = join(THINGS), join(THINGS)
    sender.publish(1)
    sender.send(1, b"parked", object_id=5, delivery="state-consistent")
    events = sorted((sender.recv(PATIENCE) for _ in range(2)), key=repr)
    assert events == [afsp.ObjectUnwanted(5), afsp.Unwanted(1)]
    assert (sender.is_wanted(1), sender.is_object_wanted(5)) == (False, False)

    receiver.subscribe(1)
    receiver.wait_in_force(PATIENCE)
    assert receiver.status == "in-force"
    events = sorted((sender.recv(PATIENCE) for _ in range(2)), key=repr)
    assert events == [afsp.ObjectWanted(5), afsp.Wanted(1)]
    assert (sender.is_wanted(1), sender.is_object_wanted(5)) == (True, True)
    assert next_of(afsp.Message, receiver).payload == b"parked"


def test_a_refusal_is_raised(join):
    member = join(space="dis", key_file=os.environ["NARROW_KEYS"])
    member.subscribe()
    with pytest.raises(afsp.RefusedError, match="exercise"):
        member.wait_in_force(PATIENCE)
    assert member.status == "refused"
    with pytest.raises(afsp.RefusedError, match="exercise"):
        next(member.datagrams())


async def test_keys_can_be_changed():
    async with afsp.AsyncMember(CHANNEL, key_file=None, space="dis") as member:
        member.subscribe()
        with pytest.raises(TimeoutError, match="are its keys the same"):
            await member.wait_in_force(0.3)
        member.set_key_file(KEYS)
        await member.wait_in_force()


def test_routers_are_found_by_qualifier():
    [router] = afsp.find_routers("main", key_file=KEYS)
    assert (router.name, router.qualifier, router.address) == ("r1", "main", ("10.0.1.1", 3455))
    assert afsp.Channel("things", THINGS, "objects") in router.channels
    assert afsp.find_routers("spare", key_file=KEYS, wait=0.3) == []


def test_services_are_found_and_monitored():
    with (
        afsp.Monitor("terrain", key_file=KEYS) as monitor,
        afsp.Advertisement("weather", "there", key_file=KEYS),
    ):
        with afsp.Advertisement("terrain", "here", "idle", key_file=KEYS) as terrain:
            found = monitor.recv(PATIENCE)
            idle = afsp.Service(found.service.id, "terrain", "here", "idle")
            assert found == afsp.Sighting("found", idle)
            assert afsp.find_services("terrain", key_file=KEYS) == [idle]
            terrain.set_status("busy")
            busy = afsp.Service(idle.id, "terrain", "here", "busy")
            assert monitor.recv(PATIENCE) == afsp.Sighting("changed", busy)
        assert monitor.recv(PATIENCE) == afsp.Sighting("lost", busy)
    with pytest.raises(afsp.ClosedError):
        terrain.set_status("gone")
    with pytest.raises(afsp.LimitError, match="qualifier"):
        afsp.Advertisement("q" * 1000, "", key_file=KEYS)


async def test_a_monitor_on_a_loop_survives_cancellation_and_ends_when_closed():
    async with afsp.AsyncMonitor("maps", key_file=KEYS) as monitor:
        with pytest.raises(asyncio.TimeoutError):
            await asyncio.wait_for(monitor.recv(), 0.05)
        with afsp.Advertisement("maps", "here", key_file=KEYS):
            assert (await anext(monitor)).change == "found"
            waiting = asyncio.create_task(monitor.recv())
            await monitor.close()
            with pytest.raises(afsp.ClosedError):
                await waiting
