import contextlib
import datetime
import json
import os
import socket
import subprocess
import threading
import time

import numpy
import pandas
import pytest
import rangewatch
import shapely
from rangewatch import _engine, _json

pytestmark = pytest.mark.filterwarnings("ignore:the subscription is connecting again")


def brief(event):
    return event["event"], event.get("object"), event.get("snapshot", False)


@pytest.mark.parametrize("space", ["geo", "plane"])
def test_objects_are_reported_searched_and_removed(serve, space):
    with rangewatch.Client(serve("--space", space).tcp) as client:
        client.query("yard", geometry=shapely.box(0, 0, 2, 2), where={"free": True})
        client.report("a", 1, 1, datetime.datetime(2025, 1, 1, tzinfo=datetime.timezone.utc), {"free": False})
        client.send({"id": f"b{n}", "lon": 5, "lat": n / 100} for n in range(1200))
        client.set("a", free=True)
        assert (client.get("a")["queries"], client.get("a")["t"]) == (["yard"], 1735689600)
        assert [found["id"] for found in client.search(center=[1, 1], k=2)] == ["a", "b100"]
        client.remove("a")
        assert client.get("a") is None


def test_a_courier_is_claimed_once(serve):
    with rangewatch.Client(serve().tcp) as client:
        client.report("a", 1, 1, attrs={"free": True})
        claims = [client.set(id, if_={"free": True}, free=False, by=by) for by, id in enumerate("aab")]
        assert (claims, client.get("a")["attrs"]) == ([True, False, False], {"free": False, "by": 0})


def test_the_past_is_read_and_purged(serve):
    server, start = serve("--data", "data", "--space", "plane"), datetime.datetime(2025, 1, 1, 12)
    with rangewatch.Client(server.tcp, http=server.http) as client:
        for minutes, x in [(30, 900), (0, 0), (10, 1)]:
            for id in ("a/1", "b"):
                client.report(id, x, 0, start + datetime.timedelta(minutes=minutes))
        client.query("yard", center=[0, 0], radius=10)
        later = start + datetime.timedelta(minutes=5)
        assert [point["x"] for point in client.track("a/1", from_=later)] == [1, 900]
        assert [found["x"] for found in client.search(center=[0, 0], k=1, at=later)] == [0]
        assert [stay["seconds"] for stay in client.visits(query="yard", object=["a/1"], max_gap="off")] == [1800]
        assert (len(client.stops()), len(client.trips()), len(client.encounters(5))) == (2, 2, 1)
        with pytest.raises(rangewatch.RangewatchError, match="min_stay"):
            client.stops(min_sty=5)
        client.purge("a/1")
        assert (client.track("a/1"), len(client.track("b"))) == ([], 3)


def test_a_refusal_is_raised_and_the_client_goes_on(serve, tmp_path):
    (tmp_path / "token").write_text("open sesame, please")
    server = serve("--token-file", "token")
    with rangewatch.Client(server.tcp, token="open sesame, please") as client:
        with pytest.raises(rangewatch.RangewatchError, match="latitude 95"):
            client.send([{"id": "bad", "lon": 0, "lat": 95}, {"id": "good", "lon": 0, "lat": 5}])
        with pytest.raises(rangewatch.RangewatchError, match="radius"):
            client.search(center=[0, 0], radus=5)
        assert client.get("good")["lat"] == 5
    with rangewatch.Client(server.tcp, token="wrong") as client:
        for request in (lambda: client.get("good"), lambda: next(client.subscribe())):
            with pytest.raises(rangewatch.RangewatchError, match="token"):
                request()


def test_a_subscription_resumes_after_a_kill_and_tells_of_a_gap(serve):
    server = serve("--data", "state")
    with rangewatch.Client(server.tcp) as client:
        client.query("yard", rect=[0, 0, 1, 1])
        client.report("a", 0.5, 0.5)
        events = client.subscribe()
        assert brief(next(events)) == ("enter", "a", True)
        client.report("b", 0.5, 0.5)
        assert brief(next(events)) == ("enter", "b", False)

        server.kill()
        server = serve("--data", "state", tcp=server.tcp)
        client.report("a", 5, 5)
        assert brief(next(events)) == ("exit", "a", False)

        server.kill()
        serve(tcp=server.tcp)
        client.query("yard", rect=[0, 0, 1, 1])
        client.report("c", 0.5, 0.5)
        assert [brief(next(events)), brief(next(events))] == [("gap", None, False), ("enter", "c", True)]

        threading.Timer(0.1, events.close).start()
        assert list(events) == []


def test_a_date_without_a_zone_is_local_time(serve, monkeypatch):
    server = serve("--clock", "event")
    monkeypatch.setenv("TZ", "JST-9")
    time.tzset()
    try:
        with rangewatch.Client(server.tcp) as client:
            nine = datetime.datetime(2025, 1, 1, 9)
            for number, t in enumerate([nine, pandas.Timestamp(nine), numpy.datetime64(nine, "ns")]):
                client.report(str(number), 1, 1, t)
                assert client.get(str(number))["t"] == 1735689600
    finally:
        monkeypatch.undo()
        time.tzset()


@pytest.fixture
def nats(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    command = [os.environ["NATS_SERVER"], "-js", "-a", "127.0.0.1", "-p", str(port), "-sd", tmp_path]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as broker:
        yield f"nats://127.0.0.1:{port}"
        broker.kill()


def test_a_client_goes_on_through_takeovers(serve, nats):
    servers = [serve("--data", name, "--replicate", nats, "--lease", "1s", "--space", "plane") for name in "abc"]
    with pytest.raises(rangewatch.RangewatchError, match=f"standby.*{servers[0].tcp}"):
        rangewatch.Client(servers[1].tcp).report("van", 0, 0)
    sockets, sites = zip(*((server.tcp, server.http) for server in reversed(servers)), strict=True)
    with rangewatch.Client(["127.0.0.1:1", *sockets], http=sites) as client:
        client.query("yard", rect=[0, 0, 1, 1])
        events = client.subscribe(after=0)
        client.purge("nobody")
        for n in range(60):
            if n in (20, 40):
                leader = next(server for server in servers if server.process.poll() is None and server.is_ready())
                threading.Timer(0.002, leader.process.kill if n == 20 else leader.process.terminate).start()
            client.report("van", n % 2 * 5, 0)
        told = [next(events) for _ in range(60)]
        assert [(event["seq"], event["event"]) for event in told] == list(enumerate(["enter", "exit"] * 30, 1))
        assert len(client.track("van")) >= 60


def test_a_request_of_unknown_fate_is_sent_again_only_if_that_is_harmless(serve):
    def take_and_hang_up(listener):
        with listener, listener.accept()[0] as connection:
            connection.recv(1 << 16)

    server = serve()
    to_and_fro = [{"id": "van", "lon": lon, "lat": 1} for lon in (1, 2)]
    for ask, is_sent_again in [
        (lambda client: client.report("van", 1, 1), True),
        (lambda client: client.send({**report, "t": report["lon"]} for report in to_and_fro), True),
        (lambda client: client.send(to_and_fro), False),
        (lambda client: client.set("van", if_={"free": True}, free=False), False),
    ]:
        listener = socket.create_server(("127.0.0.1", 0))
        address = f"127.0.0.1:{listener.getsockname()[1]}"
        threading.Thread(target=take_and_hang_up, args=[listener]).start()
        with rangewatch.Client([address, server.tcp]) as client:
            with contextlib.nullcontext() if is_sent_again else pytest.raises(OSError):
                ask(client)
            assert client.get("van") is not None


def test_a_record_is_the_same_by_either_encoder():
    plain = ['a"\\\n\u00e9\U0001f690', 0.1, -0.0, 1e300, numpy.float64(2.5), -7, 2**63 - 1, True, None, {"a": [1, {}]}]
    for value in [*plain, 2**70, "\ud800", (1, 2), {1: 2}, numpy.int64(3), datetime.timedelta(1)]:
        record = {"id": "a", "value": value}
        assert repr(json.loads(_json.as_line(record))) == repr(json.loads(_json.as_json(record)))
    assert all(_engine.plain_line({"value": value}) for value in plain)
    circle = []
    circle.append(circle)
    for value in (float("nan"), float("inf"), circle):
        with pytest.raises(ValueError):
            _json.as_line({"value": value})
