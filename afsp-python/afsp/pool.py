"""One simulator's picture of a DIS exercise, each frame, as a NumPy array.

It needs NumPy, which the extra `pool` installs. Later releases keep the names in `__all__`.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from afsp import _native
from afsp._errors import ClosedError
from afsp._native import geocentric
from afsp._participant import Path, listed
from afsp._waiting import seconds

if TYPE_CHECKING:
    from typing_extensions import Self

__all__ = ["ENTITY", "Contact", "EntityId", "Frame", "Host", "Own", "geocentric"]


class EntityId(NamedTuple):
    exercise: int
    site: int
    application: int
    entity: int


ENTITY = np.dtype(
    [
        *((name, "u2") for name in EntityId._fields),
        ("position", "f8", 3),
        ("orientation", "f4", 3),
        ("zone", "i4"),
        ("near", "u4"),
        ("touching", "u4"),
        ("appearance", "u4"),
        ("kind", "u1"),
        ("domain", "u1"),
        ("country", ">u2"),
        *((name, "u1") for name in ("category", "subcategory", "specific", "extra")),
        ("marking", "S11"),
        ("force", "u1"),
    ]
)
"""The fields of `Frame.entities`."""


class Own(NamedTuple):
    """One of the host's own entities."""

    id: tuple[int, int, int, int]
    """As in `EntityId`. The entity that has it is left out of the picture."""
    position: tuple[float, float, float]
    """Geocentric, in metres. See `geocentric`."""
    velocity: tuple[float, float, float] = (0.0, 0.0, 0.0)
    """Geocentric, in metres a second. It serves to find collisions between two frames."""
    radius: float = 0.0
    """Another entity collides with it when their positions come closer than so many metres."""
    proximity: float = 0.0
    """The same for proximity."""


class Contact(NamedTuple):
    """An entity has come within the radius, or else the proximity, of an own entity."""

    is_collision: bool
    entity: EntityId
    own: int
    """The own entity's place in `Host.set_own`."""


@dataclass(frozen=True, eq=False)
class Frame:
    """One frame's picture, and what has happened since the last that was taken."""

    number: int
    entities: NDArray[np.void]
    """Those in range, in no order. It is the library's own memory, and never changes."""
    pdus: list[bytes]
    contacts: list[Contact]
    shed: int
    """How many entities in range are left out, since a worker is overloaded."""
    is_complete: bool
    """If not, a worker is late or dead, and its entities are where they last were."""


class _Memory:
    """What NumPy reads in place, and keeps as the base of its array."""

    def __init__(self, entities: _native.Entities) -> None:
        address, count, size = entities.memory()
        self._entities = entities
        self.__array_interface__ = {
            "version": 3,
            "data": (address, True),
            "shape": (count,),
            "typestr": f"|V{size}",
        }


class Host:
    """A simulator's picture of an exercise. Iteration gives its frames, until it is closed."""

    def __init__(
        self,
        channel: str,
        *,
        key_file: Path | None,
        interface: str | None = None,
        distributors: str | Iterable[str] = (),
        pool: str | None = None,
        pool_channel: str | None = None,
        where: str = "all",
        events: str | None = None,
        rate: float = 30.0,
        coordinates: str = "geodetic",
        smoothing: float | None = None,
        timeout: float | None = None,
        parked_timeout: float | None = None,
        max_shown: int | None = None,
    ) -> None:
        """Joins the exercise. The first four arguments are those of `afsp.Member`.

        Args:
            pool: The pool whose workers make the picture. With None, a worker is embedded.
            pool_channel: Where they talk. By default, "239.255.15.17:15166".
            where: Which PDUs count.
            events: Which of those go in `Frame.pdus`. By default, warfare, collisions and
                simulation management.
            rate: Frames a second.
            coordinates: "geodetic", "geocentric", "utm" or "local:LATITUDE,LONGITUDE,HEIGHT".
            smoothing: For an embedded worker, as are the rest. By default, 0.5 seconds.
            timeout: The seconds for which a moving entity stays unheard. By default, 12.
            parked_timeout: The same for one that is not moving. By default, 144.
            max_shown: Shed the furthest entities past so many.
        """
        named = listed(distributors)
        if interface is None and not named:
            interface = _native.lone_loopback(channel)
        access = channel, key_file, interface, named, pool, pool_channel
        times = smoothing, timeout, parked_timeout
        self._host = _native.Host(*access, where, events, rate, coordinates, times, max_shown)

    def set_own(self, own: Iterable[Own], range: float) -> None:
        """Limits the picture to `range` metres around any of up to 32 own entities."""
        self._host.set_own(list(own), range)

    def frame(self, timeout: float | None = None) -> Frame:
        """The latest frame, or if that has been taken, the next. It may raise `TimeoutError`."""
        if (frame := self._host.frame(seconds(timeout))) is None:
            raise TimeoutError("no frame has come")
        number, entities, pdus, found, shed, is_complete = frame
        array = np.asarray(_Memory(entities)).view(ENTITY)
        contacts = [Contact(kind, EntityId(*entity), own) for kind, entity, own in found]
        return Frame(number, array, pdus, contacts, shed, is_complete)

    @property
    def counters(self) -> dict[str, int]:
        """Its own, and those of an embedded worker."""
        return self._host.counters()

    @property
    def troubles(self) -> list[str]:
        """Why the picture may lack entities."""
        return self._host.troubles()

    def close(self) -> None:
        """Leaves the channels, and ends every wait. Its frames stay."""
        self._host.close()

    def __iter__(self) -> Iterator[Frame]:
        with contextlib.suppress(ClosedError):
            while True:
                yield self.frame()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
