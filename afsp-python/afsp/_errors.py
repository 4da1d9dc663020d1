"""The package's exceptions. It also raises the built-in `TimeoutError` and `OSError`."""


class Error(Exception):
    """The base of the package's own exceptions. A call that fails has changed nothing."""


class InvalidError(Error, ValueError):
    """An argument is wrong, or does not suit what was declared before."""


class LimitError(InvalidError):
    """The call would go past a limit."""


class RefusedError(Error):
    """A router has refused the subscriptions or publications."""


class ClosedError(Error):
    """It has been closed, or belongs to the process that this one was forked from."""


class CaptureError(Error):
    """A file is no capture, or is damaged."""


class RtiError(Error):
    """A service of the RTI has failed."""

    def __init__(self, exception: str, text: str) -> None:
        super().__init__(exception, text)
        self.exception = exception
        """The standard's name for it, such as "NameNotFound"."""

    def __str__(self) -> str:
        return f"{self.args[0]}: {self.args[1]}"
