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


def route_of(id: str) -> str:
    return f"/v1/objects/{quote(str(id), safe='')}"


def request(endpoint: Endpoint, method: str, path: str, parameters: Mapping[str, Any]) -> bytes:
    """Gives the body of the reply. A parameter that is a list is repeated, and one that is `None` is left out."""
    pairs = []
    for name, given in json.loads(as_json(parameters, is_local="timezone" not in parameters)).items():
        for value in given if isinstance(given, list) else [given]:
            if value is not None:
                pairs.append((name, value if isinstance(value, str) else json.dumps(value)))
    headers = {} if endpoint.token is None else {"Authorization": f"Bearer {endpoint.token}".encode()}
    connection: http.client.HTTPConnection
    if endpoint.tls:
        connection = http.client.HTTPSConnection(endpoint.address, timeout=endpoint.timeout, context=endpoint.tls)
    else:
        connection = http.client.HTTPConnection(endpoint.address, timeout=endpoint.timeout)
    with contextlib.closing(connection):
        try:
            connection.request(method, f"{path}?{urlencode(pairs)}", headers=headers)
            response = connection.getresponse()
            body = response.read()
        except http.client.HTTPException as error:
            raise ConnectionError(f"the reply of {endpoint.address} is not whole: {error!r}") from error
    if response.status == 200:
        return body
    # A proxy's error is not JSON.
    is_own = response.getheader("Content-Type") == "application/json"
    raise RangewatchError(json.loads(body)["error"] if is_own else f"{endpoint.address} gave status {response.status}")
