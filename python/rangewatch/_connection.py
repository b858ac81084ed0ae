"""One connection to a server's TCP socket, which carries a JSON object on each line."""

import contextlib
import json
import socket
import ssl
from dataclasses import dataclass, field
from typing import Any

from ._json import as_line

Message = dict[str, Any]
VANISHED_SECONDS = 5


@dataclass(frozen=True)
class Endpoint:
    address: str
    token: str | None = field(repr=False)
    tls: ssl.SSLContext | None
    timeout: float
    # Where another server can take over, waiting long for one that has vanished gains nothing.
    is_one_of_several: bool


class Connection:
    def __init__(self, endpoint: Endpoint) -> None:
        host, _, port = endpoint.address.rpartition(":")
        if not host or not port.isdigit():
            raise ValueError(f"the address is HOST:PORT, such as 127.0.0.1:7450, and not {endpoint.address!r}")
        host = host.strip("[]")
        patience = min(endpoint.timeout, VANISHED_SECONDS) if endpoint.is_one_of_several else endpoint.timeout
        self.socket = socket.create_connection((host, int(port)), patience)
        self.socket.settimeout(endpoint.timeout)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        # A subscription may be silent for hours, so only these probes can tell that the server has vanished.
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        probes = {"TCP_KEEPIDLE": 30, "TCP_KEEPINTVL": 10, "TCP_KEEPCNT": 3}
        if endpoint.is_one_of_several:
            probes |= {"TCP_KEEPIDLE": 2, "TCP_KEEPINTVL": 1, "TCP_USER_TIMEOUT": 1000 * VANISHED_SECONDS}
        for option, value in probes.items():
            if hasattr(socket, option):
                self.socket.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)
        if endpoint.tls:
            self.socket = endpoint.tls.wrap_socket(self.socket, server_hostname=host)
        self._lines = self.socket.makefile("rb")
        if endpoint.token is not None:
            self.socket.sendall(as_line({"op": "auth", "token": endpoint.token}))

    def receive(self) -> Message:
        line = self._lines.readline()
        if not line.endswith(b"\n"):
            raise ConnectionError("the server has closed the connection")
        try:
            message: Message = json.loads(line)
        except ValueError:
            raise ConnectionError("this is not the server's TCP socket, or it needs TLS") from None
        return message

    def close(self) -> None:
        # The shutdown also wakes another thread that is waiting to read.
        with contextlib.suppress(OSError):
            self.socket.shutdown(socket.SHUT_RDWR)
        self._lines.close()
        self.socket.close()
