"""The servers of a group, of which a client uses one for as long as that serves it."""

import time
from collections.abc import Callable, Sequence
from typing import TypeVar

from ._connection import Endpoint

T = TypeVar("T")
PAUSE = 0.05


class TryAnother(Exception):
    """The request may be made again elsewhere. `error` is what the caller gets if no server takes it."""

    def __init__(self, error: Exception) -> None:
        self.error = error


class Servers:
    def __init__(self, endpoints: Sequence[Endpoint]) -> None:
        if not endpoints:
            raise ValueError("give at least one address")
        self._endpoints, self._index = endpoints, 0

    def copy(self) -> "Servers":
        return Servers([*self._endpoints[self._index :], *self._endpoints[: self._index]])

    @property
    def current(self) -> Endpoint:
        return self._endpoints[self._index]

    def move_on(self) -> None:
        self._index = (self._index + 1) % len(self._endpoints)

    def ask(self, attempt: Callable[[Endpoint], T]) -> T:
        """Goes round the servers, until the timeout has passed since the first failure. A single one is asked once."""
        deadline = None
        while True:
            try:
                return attempt(self.current)
            except TryAnother as failure:
                deadline = deadline or time.monotonic() + self.current.timeout
                if len(self._endpoints) == 1 or time.monotonic() > deadline:
                    raise failure.error from failure.error.__cause__
            self.move_on()
            time.sleep(PAUSE)
