"""Publish and subscribe by content on the channels of afspd, and filter captures.

Later releases keep the names in `__all__`. The modules that they come from are private.
"""

from afsp._capture import Capture, CapturedDatagram
from afsp._discovery import (
    Advertisement,
    AsyncMonitor,
    Channel,
    Monitor,
    Router,
    Service,
    Sighting,
    find_routers,
    find_services,
)
from afsp._errors import CaptureError, ClosedError, Error, InvalidError, LimitError, RefusedError
from afsp._events import (
    Datagram,
    Entered,
    Event,
    Left,
    Message,
    Missed,
    ObjectUnwanted,
    ObjectWanted,
    ReceiverLost,
    Refused,
    SenderLost,
    Unwanted,
    Wanted,
)
from afsp._member import AsyncMember, Delivery, Member
from afsp._native import __version__ as __version__
from afsp._participant import Subscription

__all__ = [
    "Advertisement",
    "AsyncMember",
    "AsyncMonitor",
    "Capture",
    "CaptureError",
    "CapturedDatagram",
    "Channel",
    "ClosedError",
    "Datagram",
    "Delivery",
    "Entered",
    "Error",
    "Event",
    "InvalidError",
    "Left",
    "LimitError",
    "Member",
    "Message",
    "Missed",
    "Monitor",
    "ObjectUnwanted",
    "ObjectWanted",
    "ReceiverLost",
    "Refused",
    "RefusedError",
    "Router",
    "SenderLost",
    "Service",
    "Sighting",
    "Subscription",
    "Unwanted",
    "Wanted",
    "find_routers",
    "find_services",
]

# Tracebacks and pickles then name no private module.
for _name in __all__:
    if isinstance(globals()[_name], type):
        globals()[_name].__module__ = __name__
