"""A DIS simulator on Open-DIS (`pip install opendis`), with one entity.

Until Ctrl-C it sends that, and names the others that it hears within 20 km.
"""

import argparse
import asyncio
import contextlib
import io

from opendis.DataOutputStream import DataOutputStream
from opendis.dis7 import EntityStatePdu
from opendis.PduFactory import createPdu
from opendis.RangeCoordinates import GPS

import afsp

ENTITY_STATE = 1


def entity_state(number: int, latitude: float, longitude: float) -> bytes:
    pdu = EntityStatePdu()
    # Open-DIS leaves these unset.
    pdu.pduType, pdu.protocolFamily, pdu.length = ENTITY_STATE, 1, 144
    pdu.pduStatus = pdu.capabilities = pdu.entityAppearance = 0
    pdu.entityID.entityID = number
    place = pdu.entityLocation
    place.x, place.y, place.z = GPS().lla2ecef((latitude, longitude, 0))
    output = io.BytesIO()
    pdu.serialize(DataOutputStream(output))
    return output.getvalue()


async def send(member: afsp.AsyncMember, payload: bytes) -> None:
    while True:
        await member.send_datagram(payload)
        await asyncio.sleep(0.2)


async def listen(member: afsp.AsyncMember) -> None:
    heard: set[int] = set()
    async for payload in member.datagrams():
        number = createPdu(payload).entityID.entityID
        if number not in heard:
            heard.add(number)
            print("heard", number)


async def simulate(number: int, latitude: float, longitude: float) -> None:
    async with afsp.AsyncMember("239.1.2.3:3000", key_file=None, space="dis") as member:
        member.subscribe(ENTITY_STATE, where=f"near({latitude}, {longitude}, 20km)")
        print("running")
        await asyncio.gather(
            listen(member), send(member, entity_state(number, latitude, longitude))
        )


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("number", type=int)
parser.add_argument("latitude", type=float)
parser.add_argument("longitude", type=float)
with contextlib.suppress(KeyboardInterrupt):
    asyncio.run(simulate(**vars(parser.parse_args())))
