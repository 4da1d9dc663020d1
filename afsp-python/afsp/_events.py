"""What a member receives. The native module fills in the fields by position."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

# None is frozen, since that makes each several times as slow to create.


@dataclass(slots=True)
class Message:
    """An update or an interaction that matches a subscription."""

    class_id: int
    payload: bytes
    object_id: int | None
    """The object that it updates, unless it is an interaction."""
    position: tuple[float, ...]
    sender: int
    """The `id` of the member that sent it."""
    source: tuple[str, int]
    sequence: int
    """Its place among all of its sender's messages, from 1. Filters leave gaps."""
    time: float | None
    """The sender's `time.time()`. Members of the first release do not give it."""
    state: int | None
    """The sequence of its object's state, if that has one. It is its own if it is that state."""
    is_late: bool
    """Whether later news of the object has overtaken it."""
    is_directed: bool


@dataclass(slots=True)
class Datagram:
    """A whole UDP payload that matches a subscription, in a space other than `objects`."""

    payload: bytes
    source: tuple[str, int]


@dataclass(slots=True)
class Entered:
    """An object has come into scope. Its update is next."""

    class_id: int
    object_id: int


@dataclass(slots=True)
class Left:
    """An object has gone out of scope."""

    class_id: int
    object_id: int
    reason: Literal["moved", "removed", "unsubscribed", "timed-out"]


@dataclass(slots=True)
class Unwanted:
    """As far as the routers know, nobody else wants this published class."""

    class_id: int | None


@dataclass(slots=True)
class Wanted:
    """Somebody may want the class again."""

    class_id: int | None


@dataclass(slots=True)
class ObjectUnwanted:
    """Nobody else wants this object, which has a state. Its updates are kept back."""

    object_id: int


@dataclass(slots=True)
class ObjectWanted:
    """Somebody may want the object again, and is sent its latest value."""

    object_id: int


@dataclass(slots=True)
class Refused:
    """A router has refused the latest change. What it had granted before stays."""

    text: str


@dataclass(slots=True)
class Missed:
    """A reliable message will not come. With no `sequence`, it is not known which, or how many."""

    sender: int
    class_id: int | None
    object_id: int | None
    sequence: int | None


@dataclass(slots=True)
class SenderLost:
    """A sender of reliable messages or of states has fallen silent."""

    sender: int


@dataclass(slots=True)
class ReceiverLost:
    """A receiver has been cut off, and may lack reliable messages that were sent to it."""

    receiver: int
    reason: Literal["silent", "slow"]


Event: TypeAlias = (
    Message
    | Datagram
    | Entered
    | Left
    | Unwanted
    | Wanted
    | ObjectUnwanted
    | ObjectWanted
    | Refused
    | Missed
    | SenderLost
    | ReceiverLost
)
"""Later releases may add kinds, which are to be ignored, and fields at the end."""
