import gc
import io
import itertools

import numpy as np
import pytest
from opendis.DataOutputStream import DataOutputStream
from opendis.dis7 import EntityStatePdu
from opendis.RangeCoordinates import GPS
from support import CHANNEL, PATIENCE

import afsp
from afsp import pool


def tank(number, latitude):
    """Open-DIS writes the PDU, and works out the position."""
    pdu = EntityStatePdu()
    pdu.pduType, pdu.protocolFamily, pdu.length, pdu.exerciseID = 1, 1, 144, 4
    pdu.pduStatus = pdu.capabilities = 0
    pdu.entityID.entityID, pdu.forceId, pdu.entityAppearance = number, 2, 0x18
    pdu.entityType.entityKind, pdu.entityType.country, pdu.entityType.extra = 1, 225, 9
    pdu.marking.characters = list(b"TANK".ljust(11, b"\0"))
    place = pdu.entityLocation
    place.x, place.y, place.z = GPS().lla2ecef((latitude, -123, 50))
    output = io.BytesIO()
    pdu.serialize(DataOutputStream(output))
    return output.getvalue()


def test_a_frame_is_an_array_over_the_librarys_memory(join):
    sender, detonation = (
        join(space="dis"),
        bytes([7, 4, 3, 2, 0, 0, 0, 0, 0, 104]).ljust(104, b"\0"),
    )
    with pool.Host(CHANNEL, key_file=None, interface="lo") as host:
        assert len(host.frame(PATIENCE).entities) == 0
        own = pool.Own((4, 0, 0, 1), pool.geocentric(36, -123, 50), proximity=200)
        host.set_own([own], 5000)
        host.frame(PATIENCE), host.frame(PATIENCE)
        for pdu in tank(1, 36), tank(2, 36.001), tank(3, 37), tank(4, 36)[:80], detonation:
            sender.send_datagram(pdu)
        pdus, contacts = [], []
        for frame in itertools.islice(host, 30 * PATIENCE):
            pdus, contacts = pdus + frame.pdus, contacts + frame.contacts
            if pdus:
                break
        assert (host.counters["truncated"], host.troubles) == (1, [])
    assert (pdus, contacts) == ([detonation], [pool.Contact(False, (4, 0, 0, 2), 0)])
    assert list(host) == []

    entities, positions = frame.entities, frame.entities["position"]
    assert not entities.flags.owndata
    assert not entities.flags.writeable
    names = ["entity", "force", "appearance", "kind", "country", "extra", "marking", "near"]
    assert entities[names].tolist() == [(2, 2, 0x18, 1, 225, 9, b"TANK", 1)]
    del host, frame, entities
    gc.collect()
    assert (abs(positions - [36.001, -123, 50]) < [1e-8, 1e-8, 1e-3]).all()


def test_mistakes_are_named():
    options = {"key_file": None, "interface": "lo"}
    for mistake, message in [
        ({"coordinates": "local:91,0,0"}, "no latitude"),
        ({"where": "q = 1"}, "no dimension `q`"),
        ({"timeout": -1}, "timeout cannot be"),
        ({"pool": ""}, "name cannot be empty"),
    ]:
        with pytest.raises(afsp.InvalidError, match=message):
            pool.Host(CHANNEL, **options, **mistake)
    with pool.Host(CHANNEL, pool="nobody", **options) as host:
        with pytest.raises(afsp.InvalidError, match="own entity 0 has an absurd position"):
            host.set_own([pool.Own((1, 1, 1, 1), (np.nan, 0, 0))], 10)
        assert not host.frame(PATIENCE).is_complete
        assert "no worker is heard" in host.troubles[0]
