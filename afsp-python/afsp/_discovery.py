"""Finding routers, and advertising and finding applications' own services through them."""

from __future__ import annotations

import time
import weakref
from contextlib import closing
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from afsp import _native
from afsp._participant import Path
from afsp._waiting import AsyncReceiver, Receiver, seconds

if TYPE_CHECKING:
    from typing_extensions import Self


@dataclass(frozen=True, slots=True)
class Service:
    """What an `Advertisement` says."""

    id: int
    """It tells apart services that say the same, within this process."""
    qualifier: str
    contact: str
    status: str


@dataclass(frozen=True, slots=True)
class Sighting:
    """What a `Monitor` sees. A service is lost when it is withdrawn or out of reach."""

    change: Literal["found", "changed", "lost"]
    service: Service


@dataclass(frozen=True, slots=True)
class Channel:
    """A channel that a router carries."""

    name: str
    address: str
    space: str


@dataclass(frozen=True, slots=True)
class Router:
    """A router on one of this host's links."""

    name: str
    qualifier: str
    address: tuple[str, int]
    channels: tuple[Channel, ...]


class Advertisement:
    """Makes a service known throughout the network, until this is closed or collected."""

    def __init__(
        self,
        qualifier: str,
        contact: str,
        status: str = "",
        *,
        key_file: Path | None,
        interface: str | None = None,
    ) -> None:
        """Others look it up by `qualifier`. AFSP gives the three texts no meaning."""
        client = _native.Client(key_file, interface)
        self._close = weakref.finalize(self, client.close)
        self._advertisement = client.advertise(qualifier, contact, status)

    def set_status(self, status: str) -> None:
        """Changes what it says of how the service is doing."""
        self._advertisement.set_status(status)

    def close(self) -> None:
        """Withdraws the service."""
        self._close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class Monitor(Receiver[Sighting]):
    """Follows the services that have a qualifier, or all. A slow reader skips to the latest."""

    def __init__(
        self, qualifier: str = "", *, key_file: Path | None, interface: str | None = None
    ) -> None:
        self._receive_from(_native.Client(key_file, interface).monitor(qualifier))


class AsyncMonitor(AsyncReceiver[Sighting]):
    """A `Monitor` for asyncio."""

    def __init__(
        self, qualifier: str = "", *, key_file: Path | None, interface: str | None = None
    ) -> None:
        self._receive_from(_native.Client(key_file, interface).monitor(qualifier))


def find_services(
    qualifier: str = "", *, key_file: Path | None, interface: str | None = None, wait: float = 2.0
) -> list[Service]:
    """The services that have a qualifier, or all, as known after `wait` seconds."""
    with closing(_native.Client(key_file, interface).monitor(qualifier)) as monitor:
        time.sleep(seconds(wait))
        found: dict[int, Service] = {}
        while sighting := monitor.take():
            found[sighting.service.id] = sighting.service
            if sighting.change == "lost":
                del found[sighting.service.id]
        return list(found.values())


def find_routers(
    qualifier: str = "", *, key_file: Path | None, interface: str | None = None, wait: float = 2.0
) -> list[Router]:
    """The routers that have a qualifier, or all, that answer within `wait` seconds."""
    with closing(_native.Client(key_file, interface)) as client:
        time.sleep(seconds(wait))
        return client.routers(qualifier)
