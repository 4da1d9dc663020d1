"""Members, with the calls that may wait."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Iterable, Iterator
from typing import Literal, TypeAlias

from afsp._errors import RefusedError
from afsp._events import Datagram, Event, Refused
from afsp._participant import Participant
from afsp._waiting import AsyncReceiver, Receiver, seconds

Delivery: TypeAlias = Literal["best-effort", "minimum-rate", "state-consistent", "reliable"]
Payload: TypeAlias = bytes | bytearray | memoryview

FOR_EVER = seconds(None)
UNFLUSHED = "not all receivers have acknowledged the reliable messages"


class Member(Receiver[Event], Participant):
    """A program's place in one channel. Threads may share it, and its waits release the GIL."""

    def send(
        self,
        class_id: int,
        payload: Payload,
        *,
        object_id: int | None = None,
        position: Iterable[float] = (),
        delivery: Delivery | None = None,
        interval: float | None = None,
        deadline: float | None = None,
        to: int | None = None,
    ) -> None:
        """Sends a message in the space `objects`. A reliable one waits while receivers are behind.

        Args:
            class_id: A published class.
            payload: The application's bytes.
            object_id: The object that this updates, from 1 up. With none it is an interaction.
            position: Up to six coordinates: x, y, z, u, v, w. One left out passes every test.
            delivery: By default what the next three imply, or else best effort.
            interval: For minimum rate, the seconds between repeats.
            deadline: For reliable delivery, the seconds after which it is no longer repaired.
            to: The one member that gets this interaction, reliably.
        """
        if call := self._member.send(
            class_id, payload, object_id, tuple(position), delivery, interval, deadline, to
        ):
            call.wait(FOR_EVER)

    def send_datagram(self, payload: Payload) -> None:
        """Sends a UDP payload as it is, in a space other than `objects`."""
        if call := self._member.send_datagram(payload):
            call.wait(FOR_EVER)

    def remove(self, object_id: int) -> None:
        """Ends one of its objects, and tells those who have that in scope."""
        self._member.remove(object_id).wait(FOR_EVER)

    def flush(self, timeout: float | None = None) -> None:
        """Waits until each known receiver has all its reliable messages, or has been cut off."""
        if not self._member.flush().wait(seconds(timeout)):
            raise TimeoutError(UNFLUSHED)

    def wait_in_force(self, timeout: float | None = None) -> None:
        """Waits until the routers have its subscriptions and publications, or raises why not."""
        if not self._member.in_force().wait(seconds(timeout)):
            raise TimeoutError(self._member.delay())

    def datagrams(self) -> Iterator[bytes]:
        """The payloads that match, in a space other than `objects`, until it is closed."""
        self._member.require_datagrams()
        return (payload for event in self if (payload := payload_of(event)) is not None)


class AsyncMember(AsyncReceiver[Event], Participant):
    """A `Member` for asyncio. A call that is cancelled has sent nothing and taken nothing."""

    async def send(
        self,
        class_id: int,
        payload: Payload,
        *,
        object_id: int | None = None,
        position: Iterable[float] = (),
        delivery: Delivery | None = None,
        interval: float | None = None,
        deadline: float | None = None,
        to: int | None = None,
    ) -> None:
        """See `Member.send`."""
        if self._must_yield():
            await asyncio.sleep(0)
        if call := self._member.send(
            class_id, payload, object_id, tuple(position), delivery, interval, deadline, to
        ):
            await self._wait(call, None)

    async def send_datagram(self, payload: Payload) -> None:
        """See `Member.send_datagram`."""
        if self._must_yield():
            await asyncio.sleep(0)
        if call := self._member.send_datagram(payload):
            await self._wait(call, None)

    async def remove(self, object_id: int) -> None:
        """See `Member.remove`."""
        await self._wait(self._member.remove(object_id), None)

    async def flush(self, timeout: float | None = None) -> None:
        """See `Member.flush`."""
        if not await self._wait(self._member.flush(), timeout):
            raise TimeoutError(UNFLUSHED)

    async def wait_in_force(self, timeout: float | None = None) -> None:
        """See `Member.wait_in_force`."""
        if not await self._wait(self._member.in_force(), timeout):
            raise TimeoutError(self._member.delay())

    def datagrams(self) -> AsyncIterator[bytes]:
        """See `Member.datagrams`."""
        self._member.require_datagrams()
        return Payloads(self)


class Payloads(AsyncIterator[bytes]):
    """A generator would end for good once a wait on it was cancelled."""

    def __init__(self, member: AsyncMember) -> None:
        self._member = member

    async def __anext__(self) -> bytes:
        while (payload := payload_of(await anext(self._member))) is None:
            pass
        return payload


def payload_of(event: Event) -> bytes | None:
    if isinstance(event, Datagram):
        return event.payload
    if isinstance(event, Refused):
        raise RefusedError(f"a router refused it: {event.text}")
    return None
