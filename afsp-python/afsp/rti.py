"""An HLA federate. Classes, attributes, parameters and dimensions go by their names.

Later releases keep the names in `__all__`.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from afsp import _native
from afsp._callbacks import (
    Callback,
    Discover,
    Interaction,
    NamesReserved,
    PointAnnounced,
    PointRegistered,
    Provide,
    Reflect,
    Relevance,
    Remove,
    Scope,
    Synchronized,
    Trouble,
    TurnUpdatesOn,
)
from afsp._errors import RtiError
from afsp._participant import Path, listed
from afsp._waiting import Receiver

if TYPE_CHECKING:
    from typing_extensions import Self

__all__ = [
    "Callback",
    "Discover",
    "Interaction",
    "NamesReserved",
    "PointAnnounced",
    "PointRegistered",
    "Provide",
    "Reflect",
    "Relevance",
    "Remove",
    "Rti",
    "RtiError",
    "Scope",
    "Synchronized",
    "Trouble",
    "TurnUpdatesOn",
]


class Rti(_native.Rti, Receiver[Callback]):
    """A connection to the RTI. `recv` and iteration give its callbacks, and closing resigns."""

    def __new__(
        cls,
        channel: str,
        *,
        key_file: Path | None,
        interface: str | None = None,
        distributors: str | Iterable[str] = (),
        discover_distributor: str | None = None,
    ) -> Self:
        """The arguments are those of `afsp.Member`."""
        named = listed(distributors)
        if interface is None and not named and discover_distributor is None:
            interface = _native.lone_loopback(channel)
        rti = super().__new__(cls, channel, key_file, interface, named, discover_distributor)
        rti._receive_from(rti._callbacks())
        return rti
