"""What the RTI tells a federate. The native module fills in the fields by position."""

from dataclasses import dataclass
from typing import Literal, TypeAlias


@dataclass(slots=True)
class Discover:
    """An object is now known, as the nearest class that is subscribed to."""

    handle: int
    object_class: str
    name: str


@dataclass(slots=True)
class Reflect:
    """New values of an object, by attribute."""

    handle: int
    values: dict[str, bytes]
    tag: bytes


@dataclass(slots=True)
class Remove:
    """An object has been deleted, or its owner has gone."""

    handle: int
    tag: bytes


@dataclass(slots=True)
class Scope:
    """Attributes have come into scope or left it. The FOM's switch turns this on."""

    handle: int
    attributes: list[str]
    is_in_scope: bool


@dataclass(slots=True)
class Provide:
    """Another federate asks for an update of this one's object."""

    handle: int
    attributes: list[str]
    tag: bytes


@dataclass(slots=True)
class Interaction:
    """An interaction, as the nearest class that is subscribed to."""

    interaction_class: str
    values: dict[str, bytes]
    tag: bytes
    sender: int
    target: int | None
    """The object that it is directed to."""


@dataclass(slots=True)
class NamesReserved:
    """The answer to `reserve_names`, which has all or none."""

    names: list[str]
    succeeded: bool


@dataclass(slots=True)
class PointRegistered:
    """The answer to `register_point`."""

    label: str
    failure: Literal["label-not-unique", "member-not-joined"] | None


@dataclass(slots=True)
class PointAnnounced:
    """This federate is to achieve a synchronization point."""

    label: str
    tag: bytes


@dataclass(slots=True)
class Synchronized:
    """All have achieved the point, or have gone."""

    label: str
    failed: list[int]


@dataclass(slots=True)
class Relevance:
    """Whether anybody may want a published class. The FOM's switches turn this on."""

    class_name: str
    is_wanted: bool


@dataclass(slots=True)
class TurnUpdatesOn:
    """It comes once for each object that is registered, if the FOM's switch is on."""

    handle: int
    attributes: list[str]


@dataclass(slots=True)
class Trouble:
    """Something for the log, such as a federate that is lost."""

    text: str


Callback: TypeAlias = (
    Discover
    | Reflect
    | Remove
    | Scope
    | Provide
    | Interaction
    | NamesReserved
    | PointRegistered
    | PointAnnounced
    | Synchronized
    | Relevance
    | TurnUpdatesOn
    | Trouble
)
