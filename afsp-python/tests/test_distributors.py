"""Members that go through distributors, all on loopback."""

import functools
import subprocess

import pytest
from support import CHANNEL, PATIENCE, losing, payloads

import afsp


@pytest.fixture
def keys(tmp_path):
    path = tmp_path / "keys"
    path.write_bytes(subprocess.check_output(["afspctl", "keygen"]))
    return path


@pytest.fixture
def join(join, keys):
    # With the channel's own datagrams all dropped, nothing can arrive by multicast.
    with losing(one_in=1):
        yield functools.partial(join, interface=None, key_file=keys)


@pytest.fixture
def distributor(keys):
    options = f"--channel {CHANNEL} --space objects --listen 127.0.0.1:1666 --key-file"
    with subprocess.Popen(["afspctl", "distributor", *options.split(), keys]) as process:
        yield "127.0.0.1:1666"
        process.terminate()


def assert_filtered_on_the_way(sender, receiver):
    sender.publish()
    receiver.subscribe(where="x >= 50")
    for member in receiver, sender:
        member.wait_in_force(PATIENCE)
    for x in range(100):
        sender.send(1, bytes([x]), position=[x], delivery="reliable")
    assert payloads(receiver, 50) == [bytes([x]) for x in range(50, 100)]
    assert receiver.counters["unwanted"] == 0


def test_members_talk_through_afspctl(distributor, join):
    sender, receiver = (
        join(distributors=distributor),
        join(distributors=["127.0.0.1:1", distributor]),
    )
    assert_filtered_on_the_way(sender, receiver)
    assert receiver.distributor == ("127.0.0.1", 1666)


def test_a_member_serves_and_is_discovered_by_its_qualifier(distributor, join):
    sender = join(distributors=distributor)
    join(serve="127.0.0.1:1667", qualifier="annex", links=distributor).subscribe(9)
    receiver = join(distributors=distributor, discover_distributor="annex")
    assert_filtered_on_the_way(sender, receiver)
    assert receiver.distributor == ("127.0.0.1", 1667)


def test_a_member_that_serves_keeps_its_keys_when_new_ones_are_refused(join, tmp_path):
    server = join(serve="127.0.0.1:1667")
    unfit = tmp_path / "unfit"
    guest = f"[[key]]\nid = 9\nname = 'guest'\nrole = 'host'\nsecret = '{'09' * 32}'\n"
    unfit.write_text(guest + "region = 'forse = 1'\n")
    with pytest.raises(afsp.InvalidError, match="forse"):
        server.set_key_file(unfit)
    assert_filtered_on_the_way(server, join(distributors="127.0.0.1:1667"))


async def test_an_absent_distributor_is_named():
    async with afsp.AsyncMember(CHANNEL, key_file=None, distributors="127.0.0.1:1") as member:
        member.subscribe()
        with pytest.raises(TimeoutError, match=r"127\.0\.0\.1:1"):
            await member.wait_in_force(1)
        assert member.distributor is None
