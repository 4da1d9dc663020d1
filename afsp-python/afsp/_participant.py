"""The calls of a member that never wait, and so are the same with and without asyncio."""

from __future__ import annotations

import contextlib
import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import TYPE_CHECKING, Literal, TypeAlias

from afsp import _native
from afsp._errors import ClosedError, InvalidError

if TYPE_CHECKING:
    from typing_extensions import Self

    from afsp._events import Event
    from afsp._waiting import Source

Path: TypeAlias = str | os.PathLike[str]


def listed(addresses: str | Iterable[str]) -> list[str]:
    return [addresses] if isinstance(addresses, str) else list(addresses)


class Subscription:
    """What `subscribe` gives. It lasts until it is cancelled or its member is closed."""

    def __init__(self, member: _native.Member, region: int) -> None:
        self._member = member
        self._region = region
        self._is_cancelled = False

    def modify(self, where: str) -> None:
        """Replaces the filter. What both hold is delivered without a break."""
        if self._is_cancelled:
            raise ClosedError("the subscription has been cancelled")
        self._member.modify(self._region, where)

    def cancel(self) -> None:
        """Ends it, as the end of a `with` block does."""
        if not self._is_cancelled:
            self._is_cancelled = True
            with contextlib.suppress(ClosedError):
                self._member.unsubscribe(self._region)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.cancel()


class Participant(ABC):
    def __init__(
        self,
        channel: str,
        *,
        key_file: Path | None,
        space: Path = "objects",
        interface: str | None = None,
        ttl: int = 64,
        object_timeout: float | None = None,
        rate: int | None = None,
        max_datagram: int = 65507,
        distributors: str | Iterable[str] = (),
        discover_distributor: str | None = None,
        serve: str | None = None,
        qualifier: str = "",
        links: str | Iterable[str] = (),
    ) -> None:
        """Joins a channel. It does not wait for a router: on one LAN, members need none.

        Args:
            channel: A group and port, such as "239.1.2.3:3000", or "255.255.255.255:3000".
            key_file: The keys to sign with, or None for routers with `auth = "none"`.
            space: "objects", "dis" or a file. The routers' channel must have the same.
            interface: By default, the one to which the system routes the channel.
            ttl: One more than the routers that a datagram may cross.
            object_timeout: The seconds for which an object with no heartbeat stays in scope.
            rate: The most bits a second for reliable messages and repairs.
            max_datagram: Longer reliable messages and states are sent in segments.
            distributors: Hosts and ports to go through, tried in order, in place of multicast.
            discover_distributor: Go through the nearest that has this qualifier, or with "" any.
            serve: Run a distributor at this address, such as "0.0.0.0:1666", and go through that.
            qualifier: What others discover the distributor of `serve` by.
            links: The distributors and routers to join that one to.
        """
        if qualifier and serve is None:
            raise InvalidError("only a member that serves has a qualifier")
        named = listed(distributors)
        uses_multicast = not named and discover_distributor is None and serve is None
        if uses_multicast and interface is None and (interface := _native.lone_loopback(channel)):
            text = f"only {interface} is up, so this member reaches no other machine"
            warnings.warn(text, RuntimeWarning, stacklevel=2)
        self._channel = channel
        self._member = _native.Member(
            channel,
            key_file,
            os.fspath(space),
            interface,
            ttl,
            object_timeout,
            rate,
            max_datagram,
            named,
            discover_distributor,
            None if serve is None else (serve, qualifier),
            listed(links),
        )
        self._receive_from(self._member)

    @abstractmethod
    def _receive_from(self, source: Source[Event]) -> None: ...

    def __repr__(self) -> str:
        return f"<afsp.{type(self).__name__} of {self._channel}>"

    @property
    def id(self) -> int:
        """What other members know this one by."""
        return self._member.id()

    @property
    def status(self) -> Literal["no-router", "not-carried", "pending", "in-force", "refused"]:
        """How its subscriptions and publications stand with the routers."""
        return self._member.status()

    @property
    def distributor(self) -> tuple[str, int] | None:
        """The distributor that it is connected to now, if any."""
        return self._member.distributor()

    @property
    def counters(self) -> dict[str, int]:
        """The datagrams that have been dropped, lost or repaired since it joined, by cause."""
        return self._member.counters()

    def subscribe(self, class_id: int | None = None, *, where: str = "all") -> Subscription:
        """Asks for what passes a filter, of one class or of any. In `dis` a class is a PDU type.

        Subscriptions add up, and what several match is received once.
        """
        return Subscription(self._member, self._member.subscribe(class_id, where))

    def publish(self, class_id: int | None = None) -> None:
        """Declares that it sends a class, or any."""
        self._member.publish(class_id)

    def unpublish(self, class_id: int | None = None) -> None:
        """Undoes `publish`. The class's objects must have been removed."""
        self._member.unpublish(class_id)

    def is_wanted(self, class_id: int | None = None) -> bool:
        """False only while the routers know of nobody else who wants a published class."""
        return self._member.is_wanted(class_id)

    def is_object_wanted(self, object_id: int) -> bool:
        """The same for one of its objects, where that is now."""
        return self._member.is_object_wanted(object_id)

    def set_reliable(self, is_reliable: bool, *, sender: int | None = None) -> None:
        """With False, takes the reliable messages of one sender, or of all, as best effort."""
        self._member.set_reliable(is_reliable, sender)

    def set_key_file(self, key_file: Path | None) -> None:
        """Changes the keys, without a break if the new first key has the name of the old."""
        self._member.set_key_file(key_file)
