"""Requests to a running server."""

import itertools
import json
import select
import ssl
import threading
import weakref
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ._connection import Connection, Endpoint, Message
from ._errors import RangewatchError
from ._http import request, route_of
from ._json import as_line
from ._servers import Servers, TryAnother
from ._subscription import Subscription as Subscription

# The server's errors for so many records fit in the socket's buffers, so neither side waits for the other for ever.
RECORDS_AT_ONCE = 500


class Client:
    """A connection to the TCP socket of `rangewatch serve`. Threads may share it.

    Each method waits until the server has applied and stored what it sent, and raises `RangewatchError` if the server
    refuses. A broken connection raises `OSError`, since what was sent may or may not have arrived. The next call
    connects anew.

    Tracks, tables and purges go over HTTP, to the address `http`. By default that is port 7451 of the same host.

    Given the addresses of a group's servers, it finds the leader, and the next one when that fails. It raises only if
    none takes a request within `timeout`, or if a request may have been applied and would do harm if it came twice.
    """

    def __init__(
        self,
        address: str | Sequence[str] = "127.0.0.1:7450",
        *,
        http: str | Sequence[str] | None = None,
        token: str | None = None,
        tls: bool | ssl.SSLContext = False,
        timeout: float = 30.0,
    ) -> None:
        context = ssl.create_default_context() if tls is True else tls or None
        sockets = _as_list(address)
        sites = _as_list(http) if http else [f"{each.rpartition(':')[0]}:7451" for each in sockets]
        self._servers, self._http = (
            Servers([Endpoint(each, token, context, timeout, len(addresses) > 1) for each in addresses])
            for addresses in (sockets, sites)
        )
        self._lock = threading.Lock()
        self._subscriptions: weakref.WeakSet[Subscription] = weakref.WeakSet()
        self._connection: Connection | None = None
        self._servers.ask(self._connect)

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Also ends its subscriptions."""
        for subscription in list(self._subscriptions):
            subscription.close()
        with self._lock:
            self._disconnect()

    def _disconnect(self) -> None:
        if self._connection:
            self._connection.close()
        self._connection = None

    def _connect(self, endpoint: Endpoint) -> Connection:
        # Between two requests, a socket has something to read only if the server has closed it, as for idling.
        if self._connection and select.select([self._connection.socket], [], [], 0)[0]:
            self._disconnect()
        try:
            self._connection = self._connection or Connection(endpoint)
        except OSError as error:
            raise TryAnother(error) from error
        return self._connection

    def _exchange(self, records: Sequence[Mapping[str, Any]]) -> list[Message]:
        """Sends records and a `sync`, and gives the replies that come before the one to that."""
        text = b"".join(map(as_line, [*records, {"op": "sync"}]))
        with self._lock:
            return self._servers.ask(lambda endpoint: self._exchange_with(endpoint, text, records))

    def _exchange_with(self, endpoint: Endpoint, text: bytes, records: Sequence[Mapping[str, Any]]) -> list[Message]:
        connection = self._connect(endpoint)
        replies: list[Message] = []
        errors: list[Message] = []
        try:
            connection.socket.sendall(text)
            while (reply := connection.receive())["event"] != "synced":
                (errors if reply["event"] == "error" else replies).append(reply)
        except BaseException as error:
            # Its replies would be taken for those of the next request.
            self._disconnect()
            if not isinstance(error, OSError):
                raise
            # A server that takes no records for now says so last, and whether it has applied any.
            last = errors[-1] if errors else {"applied": None}
            failure = _as_exception(errors) if errors else error
            if "applied" in last and (last["applied"] is False or _may_come_twice(records)):
                raise TryAnother(failure) from error
            raise failure from None
        if errors:
            raise _as_exception(errors)
        return replies

    def send(self, records: Iterable[Mapping[str, Any]]) -> None:
        """Sends many records at once, which is far faster than one by one. A bad one does not keep the others back."""
        errors = []
        remaining = iter(records)
        while batch := list(itertools.islice(remaining, RECORDS_AT_ONCE)):
            try:
                self._exchange(batch)
            except RangewatchError as error:
                errors.append(str(error))
                if self._connection is None:
                    break
        if errors:
            raise RangewatchError("\n".join(errors))

    def query(self, id: str, **keys: Any) -> None:
        """Adds or replaces a standing query, such as `center=[13.4, 52.52], radius=100`. `from` is spelt `from_`."""
        self._exchange([{**_without_underscores(keys), "op": "query", "id": id}])

    def cancel(self, id: str) -> None:
        """Ends a query."""
        self._exchange([{"op": "cancel", "id": id}])

    def report(self, id: str, x: float, y: float, t: Any = None, attrs: Mapping[str, Any] | None = None) -> None:
        """Places an object. On the globe `x` is the longitude. `t` is seconds since 1970, or a `datetime`.

        A `datetime` that names no zone is in this machine's local time.
        """
        optional = {key: value for key, value in (("t", t), ("attrs", attrs)) if value is not None}
        self._exchange([{"id": id, "lon": x, "lat": y, **optional}])

    def set(self, id: str, *, if_: Mapping[str, Any] | None = None, **attrs: Any) -> bool:
        """Changes an object's attributes. `None` deletes one.

        With the filter `if_`, it does so only if the object matches at that moment, and gives `False` otherwise.
        """
        condition = {} if if_ is None else {"if": if_}
        replies = self._exchange([{"op": "set", "id": id, "attrs": attrs, **condition}])
        return all(reply["applied"] for reply in replies)

    def remove(self, id: str) -> None:
        """Takes an object away."""
        self._exchange([{"op": "remove", "id": id}])

    def get(self, id: str) -> Message | None:
        """An object's last report, its attributes and the queries that it is in, or `None` if it is unknown."""
        [reply] = self._exchange([{"op": "get", "id": id}])
        return reply if reply.pop("event") == "object" else None

    def search(self, **keys: Any) -> list[Message]:
        """Answers a query once. Each object has its `id`, position, `t` and `attrs`, and may have a `distance`.

        With `at`, it is answered as of that past time.
        """
        [reply] = self._exchange([{**_without_underscores(keys), "op": "search", "details": True}])
        details: list[Message] = reply["details"]
        return details

    def track(self, id: str, **span: Any) -> list[Message]:
        """An object's past positions in order of time, each with `t` and `attrs`. `from_` and `until` bound them."""
        points: list[Message] = []
        parameters = {**_without_underscores(span), "limit": 10_000}
        while True:
            page = json.loads(request(self._http, "GET", f"{route_of(id)}/track", parameters))
            points += page["points"]
            if "next" not in page:
                return points
            parameters["after"] = page["next"]

    def _table(self, name: str, keys: Mapping[str, Any]) -> list[Message]:
        body = request(self._http, "GET", f"/v1/{name}", {**_without_underscores(keys), "output": "ndjson"})
        rows: list[Message] = json.loads(b"[" + b",".join(body.splitlines()) + b"]")
        return rows

    def visits(self, **keys: Any) -> list[Message]:
        """The stays in the server's zones, from its history. The keywords are the parameters of the route."""
        return self._table("visits", keys)

    def stops(self, **keys: Any) -> list[Message]:
        """Where the objects have stood still, as for `visits`."""
        return self._table("stops", keys)

    def trips(self, **keys: Any) -> list[Message]:
        """The ways between the stops, as for `visits`."""
        return self._table("trips", keys)

    def encounters(self, within: float, **keys: Any) -> list[Message]:
        """When two objects were within a distance of each other, as for `visits`."""
        return self._table("encounters", {**keys, "within": within})

    def purge(self, id: str) -> None:
        """Takes an object away, and erases all its past."""
        request(self._http, "DELETE", route_of(id), {"purge": True})

    def subscribe(
        self,
        queries: Sequence[str] | None = None,
        *,
        prefix: str | None = None,
        stream: str | None = None,
        after: int | None = None,
    ) -> Subscription:
        """The events of these queries, of those whose ids have a prefix, or of all. It has a connection of its own."""
        request: Message = {"op": "subscribe"}
        if queries is not None:
            request["queries"] = [queries] if isinstance(queries, str) else list(queries)
        if prefix is not None:
            request["prefix"] = prefix
        subscription = Subscription(self._servers.copy(), request, stream, after)
        self._subscriptions.add(subscription)
        return subscription


def _without_underscores(keys: Mapping[str, Any]) -> Message:
    return {name.removesuffix("_"): value for name, value in keys.items()}


def _as_list(addresses: str | Sequence[str]) -> list[str]:
    return [address.strip() for address in (addresses.split(",") if isinstance(addresses, str) else addresses)]


def _as_exception(errors: list[Message]) -> RangewatchError:
    return RangewatchError("\n".join(error["message"] for error in errors))


def _may_come_twice(records: Sequence[Mapping[str, Any]]) -> bool:
    """Whether they would give no event again: each has an id of its own, or all are reports that would be stale."""
    if any("if" in record for record in records):
        return False
    is_track = all("op" not in record and record.get("t") is not None for record in records)
    return is_track or len({str(record.get("id")) for record in records}) == len(records)
