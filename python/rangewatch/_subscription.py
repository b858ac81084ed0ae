"""A stream of events that outlasts broken connections and restarts of the server."""

import threading
import warnings
from collections.abc import Iterator

from ._connection import Connection, Endpoint, Message
from ._errors import RangewatchError, RangewatchWarning
from ._json import as_line
from ._servers import Servers, TryAnother

FIRST_PAUSE, LONGEST_PAUSE = 0.05, 5.0


class Subscription(Iterator[Message]):
    """The events of some queries, as dicts. `Client.subscribe` makes one.

    The current answers come first, as events with `"snapshot": True`. After a broken connection it goes on with the
    next event. Where that is impossible it gives `{"event": "gap"}`: drop the answers that you have, since a new
    snapshot follows.

    `stream` and `seq` are its place, which another process can give to `Client.subscribe` to go on from there.
    They are `None` until a snapshot is whole.
    """

    def __init__(self, servers: Servers, request: Message, stream: str | None, seq: int | None) -> None:
        self.stream, self.seq = stream, seq
        self._servers, self._request = servers, request
        self._closed = threading.Event()
        self._is_within_snapshot = False
        self._pause = FIRST_PAUSE
        self._connection: Connection | None = servers.ask(self._connect_first)

    def _connect_first(self, endpoint: Endpoint) -> Connection:
        try:
            return self._connect(endpoint)
        except OSError as error:
            raise TryAnother(error) from error

    def _connect(self, endpoint: Endpoint) -> Connection:
        connection = Connection(endpoint)
        place = {} if self.seq is None else {"after": self.seq}
        stream = {} if self.seq is None or self.stream is None else {"stream": self.stream}
        connection.socket.sendall(as_line({**self._request, **place, **stream}))
        connection.socket.settimeout(None)
        return connection

    def __next__(self) -> Message:
        while not self._closed.is_set():
            try:
                self._connection = connection = self._connection or self._connect(self._servers.current)
                if not self._closed.is_set() and (event := self._take(connection.receive())):
                    return event
            except (OSError, ValueError) as error:
                if self._closed.is_set():
                    break
                self._wait_after(error)
                if self._is_within_snapshot:
                    # Half a snapshot cannot be resumed.
                    self._is_within_snapshot = False
                    return {"event": "gap"}
        self._disconnect()
        raise StopIteration

    def _take(self, message: Message) -> Message | None:
        """Keeps its place up to date, and gives the message if it is for the caller."""
        kind = message["event"]
        if kind == "error":
            # A line is named where the request itself is at fault. A full or stopping server is worth another try.
            if "line" in message or "token" in message["message"]:
                self.close()
                raise RangewatchError(message["message"])
            raise ConnectionError(message["message"])
        if kind == "live":
            self.stream, self.seq = message["stream"], message["seq"]
            self._is_within_snapshot, self._pause = False, FIRST_PAUSE
            if unknown := message.get("unknown"):
                warnings.warn(f"no query has the id {', '.join(unknown)} yet", RangewatchWarning, stacklevel=3)
            return None
        if kind == "gap":
            self.stream = self.seq = None
        elif message.get("snapshot"):
            self._is_within_snapshot = True
        elif "seq" in message:
            self.seq = message["seq"]
        else:
            return None
        return message

    def _wait_after(self, error: Exception) -> None:
        self._disconnect()
        self._servers.move_on()
        if self._pause == FIRST_PAUSE:
            warnings.warn(f"the subscription is connecting again: {error}", RangewatchWarning, stacklevel=3)
        self._closed.wait(self._pause)
        self._pause = min(2 * self._pause, LONGEST_PAUSE)

    def _disconnect(self) -> None:
        connection, self._connection = self._connection, None
        if connection:
            connection.close()

    def close(self) -> None:
        """Ends the iteration. Another thread may call it."""
        self._closed.set()
        self._disconnect()
