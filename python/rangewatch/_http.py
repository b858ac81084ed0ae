"""Requests to a server's HTTP routes."""

import contextlib
import http.client
import json
from collections.abc import Mapping
from typing import Any
from urllib.parse import quote, urlencode

from ._connection import Endpoint
from ._errors import RangewatchError
from ._json import as_json
from ._servers import Servers, TryAnother


def route_of(id: str) -> str:
    return f"/v1/objects/{quote(str(id), safe='')}"


def request(servers: Servers, method: str, path: str, parameters: Mapping[str, Any]) -> bytes:
    """Gives the body of the reply. A parameter that is a list is repeated, and one that is `None` is left out."""
    pairs = []
    for name, given in json.loads(as_json(parameters, is_local="timezone" not in parameters)).items():
        for value in given if isinstance(given, list) else [given]:
            if value is not None:
                pairs.append((name, value if isinstance(value, str) else json.dumps(value)))
    return servers.ask(lambda endpoint: _request_of(endpoint, method, f"{path}?{urlencode(pairs)}"))


def _request_of(endpoint: Endpoint, method: str, target: str) -> bytes:
    """None of the client's requests does harm if it is made twice."""
    headers = {} if endpoint.token is None else {"Authorization": f"Bearer {endpoint.token}".encode()}
    connection: http.client.HTTPConnection
    if endpoint.tls:
        connection = http.client.HTTPSConnection(endpoint.address, timeout=endpoint.timeout, context=endpoint.tls)
    else:
        connection = http.client.HTTPConnection(endpoint.address, timeout=endpoint.timeout)
    with contextlib.closing(connection):
        try:
            connection.request(method, target, headers=headers)
            response = connection.getresponse()
            body = response.read()
        except http.client.HTTPException as error:
            raise TryAnother(ConnectionError(f"the reply of {endpoint.address} is not whole: {error!r}")) from error
        except OSError as error:
            raise TryAnother(error) from error
    if response.status == 200:
        return body
    # A proxy's error is not JSON.
    is_own = response.getheader("Content-Type") == "application/json"
    cause = json.loads(body)["error"] if is_own else f"{endpoint.address} gave status {response.status}"
    raise TryAnother(RangewatchError(cause)) if response.status in (503, 507) else RangewatchError(cause)
