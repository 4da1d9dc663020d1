"""A plain DIS simulator. It broadcasts entities, given as NUMBER,LATITUDE,LONGITUDE, for a few
seconds, and then prints the numbers of the others that it heard."""

import io
import socket
import sys
import time

from opendis.DataOutputStream import DataOutputStream
from opendis.dis7 import EntityStatePdu
from opendis.PduFactory import createPdu
from opendis.RangeCoordinates import GPS


def entity_state(number, latitude, longitude):
    pdu = EntityStatePdu()
    # The package leaves the type at 0, and the length too, which its users often do not mend.
    pdu.pduType = pdu.protocolFamily = 1
    pdu.entityID.entityID = number
    pdu.pduStatus = pdu.capabilities = pdu.entityAppearance = 0
    place = pdu.entityLocation
    place.x, place.y, place.z = GPS().lla2ecef((latitude, longitude, 0))
    output = io.BytesIO()
    pdu.serialize(DataOutputStream(output))
    return output.getvalue()


rows = (argument.split(",") for argument in sys.argv[1:])
own = {int(n): entity_state(int(n), float(north), float(east)) for n, north, east in rows}
heard = set()

udp = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
udp.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
udp.bind(("", 3000))
udp.setblocking(False)
for _ in range(25):
    for payload in own.values():
        udp.sendto(payload, ("255.255.255.255", 3000))
    time.sleep(0.2)
    try:
        while True:
            heard.add(createPdu(udp.recv(8192)).entityID.entityID)
    except BlockingIOError:
        pass
print(*sorted(heard - own.keys()))
