import contextlib
import http.client
import json
import subprocess
import sys

import pytest


class Server:
    def __init__(self, folder, *flags, tcp="127.0.0.1:0"):
        command = [sys.executable, "-m", "rangewatch", "serve", "--tcp", tcp, "--http", "127.0.0.1:0", *flags]
        self.process = subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
        ready = json.loads(self.process.stdout.readline())
        self.tcp, self.http = ready["tcp"], ready["http"]

    def is_ready(self):
        with contextlib.closing(http.client.HTTPConnection(self.http)) as connection:
            connection.request("GET", "/readyz")
            return connection.getresponse().status == 200

    def kill(self):
        self.process.kill()
        self.process.communicate()


@pytest.fixture
def serve(tmp_path):
    """Starts servers on loopback, which end with the test."""
    started = []

    def start(*flags, **options):
        started.append(Server(tmp_path, *flags, **options))
        return started[-1]

    yield start
    for server in started:
        if server.process.returncode is None:
            server.kill()
