"""Filters over capture files."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

from afsp import _native
from afsp._participant import Path

if TYPE_CHECKING:
    from typing_extensions import Self


@dataclass(slots=True)
class CapturedDatagram:
    """A whole UDP datagram of a capture."""

    payload: bytes
    time: float
    """When it was captured, in seconds since 1970."""
    source: tuple[str, int]
    destination: tuple[str, int]


class Capture(Iterator[CapturedDatagram]):
    """The datagrams of a file that a router would pass, as `afspctl match` finds them."""

    def __init__(
        self,
        path: Path,
        *,
        space: Path,
        where: str = "all",
        port: int | None = None,
        inherit: bool = False,
    ) -> None:
        """Opens a capture, which is read as it is iterated over.

        Args:
            path: A pcap or pcapng file, which may be gzipped.
            space: "dis", "objects" or a file.
            where: The filter.
            port: The one UDP port to read. By default, those that carry the space.
            inherit: Whether to read it as a channel with `inherit = true` does.
        """
        self._capture = _native.Capture(path, os.fspath(space), where, port, inherit)
        for warning in self._capture.warnings():
            warnings.warn(warning, stacklevel=2)

    @property
    def datagrams(self) -> int:
        """How many have been tested so far."""
        return self._capture.counts()[0]

    @property
    def matched(self) -> int:
        """How many of those have passed."""
        return self._capture.counts()[1]

    @property
    def remarks(self) -> list[str]:
        """What has been skipped so far, and why, for people to read."""
        return self._capture.remarks()

    def close(self) -> None:
        """Closes the file, as reading to its end does."""
        self._capture.close()

    def __next__(self) -> CapturedDatagram:
        if datagram := self._capture.take():
            return datagram
        raise StopIteration

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
