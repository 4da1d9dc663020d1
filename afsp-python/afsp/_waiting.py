"""Waiting for the library's thread: by blocking, or on an asyncio loop."""

from __future__ import annotations

import asyncio
import math
import os
import socket
import time
import weakref
from collections.abc import AsyncIterator, Iterator
from typing import TYPE_CHECKING, Generic, Protocol, TypeVar

from afsp import _native
from afsp._errors import ClosedError, InvalidError

if TYPE_CHECKING:
    from typing_extensions import Self

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)

# Calls that need not wait after which a task lets the others run.
TURN = 256
NO_EVENT = "no event has come"


class Source(Protocol[T_co]):
    """A native object that has events."""

    def take(self) -> T_co | None: ...
    def recv(self) -> _native.Call[T_co]: ...
    def close(self) -> None: ...


def seconds(timeout: float | None) -> float:
    if timeout is None:
        return math.inf
    if math.isnan(timeout):
        raise InvalidError("a timeout cannot be NaN")
    return max(timeout, 0.0)


class Receiver(Generic[T]):
    """Events for a thread."""

    def _receive_from(self, source: Source[T]) -> None:
        self._source, self._process = source, os.getpid()
        self._finalizer = weakref.finalize(self, source.close)

    def recv(self, timeout: float | None = None) -> T:
        """Waits for the next event, or raises `TimeoutError`. A timeout of 0 polls."""
        try:
            event = self._source.take() or self._source.recv().wait(seconds(timeout))
        except ClosedError:
            if self._finalizer.alive:
                raise
            # The program's end has closed it, and a daemon thread should end with no traceback.
            raise SystemExit from None
        if event is None:
            raise TimeoutError(NO_EVENT)
        return event

    def close(self) -> None:
        """Says goodbye, and ends every wait. Collection and the program's end do so too."""
        self._source.close()

    def __iter__(self) -> Iterator[T]:
        """The events, until it is closed."""
        return self

    def __next__(self) -> T:
        try:
            return self.recv()
        except ClosedError:
            if os.getpid() != self._process:
                raise
            raise StopIteration from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class AsyncReceiver(Generic[T]):
    """Events for the tasks of one asyncio loop."""

    def _receive_from(self, source: Source[T]) -> None:
        # The library's thread wakes the loop through this pair, and so never needs the GIL.
        self._reader, writer = socket.socketpair()
        self._reader.setblocking(False)
        writer.setblocking(False)
        self._waker = _native.Waker(writer.detach())
        self._reading: asyncio.Task[bytes] | None = None
        self._calls = 0
        self._source, self._process = source, os.getpid()
        weakref.finalize(self, source.close)

    async def _wait(self, call: _native.Call[T_co], timeout: float | None) -> T_co | None:
        """A call has its effect only within `poll`, with no `await` between that and the return."""
        deadline = time.monotonic() + seconds(timeout)
        try:
            while (outcome := call.poll(self._waker)) is None:
                left = deadline - time.monotonic()
                if left <= 0:
                    break
                if (reading := self._pending_read()) is None:
                    # Unlike `add_reader`, this works on the loop that Windows has.
                    loop = asyncio.get_running_loop()
                    reading = self._reading = loop.create_task(loop.sock_recv(self._reader, 4096))
                await asyncio.wait([reading], timeout=None if left == math.inf else left)
                self._calls = 0
            return outcome
        finally:
            call.cancel()

    def _pending_read(self) -> asyncio.Task[bytes] | None:
        """One that an earlier loop has left will never end."""
        task, loop = self._reading, asyncio.get_running_loop()
        return task if task is not None and not task.done() and task.get_loop() is loop else None

    def _must_yield(self) -> bool:
        self._calls += 1
        return self._calls % TURN == 0

    async def recv(self, timeout: float | None = None) -> T:
        """Waits for the next event, or raises `TimeoutError`. If cancelled, it takes none."""
        if self._must_yield():
            await asyncio.sleep(0)
        event = self._source.take() or await self._wait(self._source.recv(), timeout)
        if event is None:
            raise TimeoutError(NO_EVENT)
        return event

    async def close(self) -> None:
        """Says goodbye, and ends every wait. Collection and the program's end do so too."""
        await asyncio.to_thread(self._source.close)
        self._waker.close()
        if (reading := self._pending_read()) is not None:
            await asyncio.wait([reading])
        self._reader.close()

    def __aiter__(self) -> AsyncIterator[T]:
        """The events, until it is closed."""
        return self

    async def __anext__(self) -> T:
        try:
            return await self.recv()
        except ClosedError:
            if os.getpid() != self._process:
                raise
            raise StopAsyncIteration from None

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()
