import datetime
import os
import signal
import threading
import time

import geopandas
import numpy
import pandas
import polars
import pyarrow
import pytest
import rangewatch
import shapely

YARD = [{"id": "yard", "rect": [0, 0, 1, 1]}]


def fixes():
    """Out of order, with a stay of five minutes."""
    times = pandas.to_datetime(["2025-03-03 08:05", "2025-03-03 08:00"], utc=True)
    return pandas.DataFrame({"id": ["van", "van"], "t": times, "lon": [2.0, 0.5], "lat": [0.5, 0.5]})


def as_points(frame):
    geometry = geopandas.points_from_xy(frame.lon, frame.lat)
    return geopandas.GeoDataFrame(frame.drop(columns=["lon", "lat"]), geometry=geometry, crs=4326)


@pytest.mark.filterwarnings("ignore::rangewatch.RangewatchWarning")
@pytest.mark.parametrize(
    ("convert", "kind"),
    [
        (lambda frame: frame, pandas.DataFrame),
        (lambda frame: frame.set_index(["id", "t"]), pandas.DataFrame),
        (lambda frame: frame.set_index("t").rename_axis(None), pandas.DataFrame),
        (lambda frame: frame.astype({"id": "category"}).assign(mixed=[1, "a"]), pandas.DataFrame),
        (as_points, pandas.DataFrame),
        (polars.from_pandas, polars.DataFrame),
        (pyarrow.Table.from_pandas, pyarrow.Table),
    ],
)
def test_each_kind_of_table_comes_back_as_its_own_with_real_times(convert, kind):
    result = rangewatch.visits(convert(fixes()), YARD)
    assert type(result) is kind
    [stay] = pyarrow.table(result).to_pylist()
    entered = datetime.datetime(2025, 3, 3, 8, tzinfo=datetime.timezone.utc)
    assert (stay["query"], stay["object"], stay["entered"], stay["seconds"]) == ("yard", "van", entered, 300)


def test_events_are_sorted_and_take_flags_and_paths(tmp_path):
    path = tmp_path / "-fixes.csv"
    fixes().rename(columns={"id": "plate"}).to_csv(path, index=False)
    found = rangewatch.events(path, YARD, columns={"id": "plate"}, ttl=datetime.timedelta(hours=1), strict=True)
    assert list(found.event) == ["enter", "exit"] and found.t.diff().iloc[1] == pandas.Timedelta("5min")
    assert list(found.columns) == [
        "t",
        "event",
        "query",
        "focal",
        "object",
        "lon",
        "lat",
        "reason",
        "since",
        "objects",
        "seen",
    ]


def test_visits_are_those_of_a_spatial_join():
    random = numpy.random.default_rng(1)
    rows = {"id": numpy.arange(5000) % 50, "t": 1_700_000_000 + numpy.arange(5000) // 50}
    frame = pandas.DataFrame({**rows, "lon": random.random(5000), "lat": random.random(5000)})
    shapes = [shapely.Point(random.random(2)).buffer(0.2) for _ in range(8)]
    zones = geopandas.GeoDataFrame({"name": list("abcdefgh"), "floor": range(8)}, geometry=shapes, crs=4326)

    inside = as_points(frame).sjoin(zones, predicate="intersects").sort_values(["name", "id", "t"])
    firsts = inside[inside.groupby(["name", "id"]).t.diff() != 1]
    stays = rangewatch.visits(frame, zones, query_meta=["floor"])
    found = zip(stays["query"], stays.object.astype(int), stays.entered.map(pandas.Timestamp.timestamp), strict=True)
    assert len(stays) > 1000 and set(found) == set(zip(firsts.name, firsts.id, firsts.t, strict=True))
    assert stays.groupby("query").floor.first().to_dict() == dict(zip(zones.name, zones.floor, strict=True))


def test_notes_are_warnings_and_errors_keep_their_words():
    with pytest.warns(rangewatch.RangewatchWarning, match="^positions:1: latitude 95") as caught:
        rangewatch.events(fixes().assign(lat=[95, 0.5]), YARD)
    assert [warning.filename for warning in caught] == [__file__]
    for positions, queries, flags, words in [
        (fixes().drop(columns="lat"), YARD, {}, "^positions: no field for lat"),
        (fixes(), [{"id": "a", "center": [0, 0], "radus": 1}], {}, "^queries:1: .*radius"),
        (fixes(), YARD, {"tll": "5m"}, "^there is no keyword tll; did you mean ttl"),
        (fixes(), YARD, {"ttl": "soon"}, "'ttl=': .soon. is not a duration"),
        (fixes().rename(columns={"lat": "b", "lon": "a"}), YARD, {}, 'with columns="lon=NAME'),
        ("missing.csv", YARD, {}, "missing.csv"),
    ]:
        with pytest.raises(rangewatch.RangewatchError, match=words):
            rangewatch.events(positions, queries, **flags)


def drive(**columns):
    """A van stands for ten minutes, drives 2.2 km north in five, and stands again. A car waits half way."""
    minutes = [0, 10, 15, 25, 0, 25]
    times = pandas.Timestamp("2025-03-03 08:00", tz="UTC") + pandas.to_timedelta(minutes, unit="min")
    rows = {"id": ["van"] * 4 + ["car"] * 2, "t": times, "lon": 10.0, "lat": [50, 50, 50.02, 50.02, 50.01, 50.01]}
    return pandas.DataFrame({**rows, **columns})


def sites(**columns):
    shapes = [shapely.box(9.999, lat - 0.001, 10.001, lat + 0.001) for lat in (50, 50.02)]
    return geopandas.GeoDataFrame({"name": ["south", "north"], **columns}, geometry=shapes, crs=4326)


def test_all_four_tables_come_from_frames_and_from_lists_of_files(tmp_path):
    paths = [tmp_path / "a.csv", tmp_path / "b.parquet"]
    drive()[:3].to_csv(paths[0], index=False)
    drive()[3:].to_parquet(paths[1])
    for positions in (drive(), paths):
        stops = rangewatch.stops(positions, sites(), min_stay=numpy.timedelta64(600 * 10**9, "ns"))
        assert list(zip(stops.object, stops.seconds, stops["query"].fillna(""), strict=True)) == [
            ("car", 1500, ""),
            ("van", 600, "south"),
            ("van", 600, "north"),
        ]
        [trip] = rangewatch.trips(positions, sites(), by=["from", "to", "day"]).to_dict("records")
        assert (trip["from"], trip["to"], round(trip["total_metres"])) == ("south", "north", 2224)
        assert trip["day"] == pandas.Timestamp("2025-03-03")
        [meeting] = rangewatch.encounters(positions, within=111.2).to_dict("records")
        assert (meeting["object"], meeting["other"], round(meeting["seconds"])) == ("car", "van", 30)
        assert meeting["closest_at"] == pandas.Timestamp("2025-03-03 08:12:30", tz="UTC")
        assert list(rangewatch.visits(positions, sites(), interpolate=True).seconds.round()) == [615, 615]


@pytest.mark.parametrize("convert", [lambda zones: zones, lambda zones: zones.to_crs(32632)])
def test_a_zones_filter_may_be_a_dict_and_its_dwell_a_timedelta(convert):
    zones = sites(
        where=[{"kind": "van", "load": {"gt": 2}}, {"free": True}], dwell=pandas.to_timedelta([120, None], "s")
    )
    frame = drive(kind=["van"] * 4 + ["car"] * 2, load=3, free=False)
    found = rangewatch.events(frame, convert(zones))
    assert list(zip(found.event, found["query"], found.t.dt.minute, strict=True)) == [
        ("enter", "south", 0),
        ("dwell", "south", 2),
        ("exit", "south", 15),
    ]


def test_the_same_holds_for_zones_in_polars_and_in_dicts():
    place = {"name": ["south", "north"], "lon": [10.0, 10.0], "lat": [50.0, 50.02], "radius": [50, 50]}
    filters = [{"load": 3, "free": None}, {"load": None, "free": True}]
    table = polars.DataFrame({**place, "where": filters, "dwell": [datetime.timedelta(minutes=2)] * 2})
    record = {
        "id": "south",
        "center": numpy.array([10, 50]),
        "radius": 50,
        "dwell": numpy.timedelta64(120 * 10**9, "ns"),
    }
    for zones in (table, [record]):
        found = rangewatch.events(drive(load=3, free=False), zones)
        assert list(zip(found.event, found.t.dt.minute, strict=True)) == [("enter", 0), ("dwell", 2), ("exit", 15)]


@pytest.mark.parametrize("free", [[True, None, False, False, None, None], [True, "unknown", False, 0, None, None]])
def test_booleans_stay_booleans_beside_a_mixed_column_and_in_one(free):
    frame = drive(free=pandas.Series(free, dtype=object), mixed=[1, "a", 2.5, None, "b", 3])
    zones = [{"id": "all", "everywhere": True, "where": {"free": True}}]
    stays = rangewatch.visits(frame, zones, attrs=["free", "mixed"])
    assert (list(stays.seconds), list(stays.free), list(stays.mixed)) == ([600], [True], ["1"])


@pytest.mark.filterwarnings("ignore::rangewatch.RangewatchWarning")
def test_periods_count_from_their_start():
    periods = drive().t.dt.tz_localize(None).dt.to_period("min")
    wanted = rangewatch.visits(drive(), sites())
    for frame in (
        drive(t=periods),
        drive(t=periods.astype(object)),
        drive(t=periods.astype("category")),
        drive(t=periods).set_index("t").rename_axis(None),
    ):
        pandas.testing.assert_frame_equal(rangewatch.visits(frame, sites()), wanted)


@pytest.mark.filterwarnings("ignore::rangewatch.RangewatchWarning")
def test_each_frames_crs_is_honoured():
    wanted = rangewatch.visits(drive(), sites())
    for of_points, of_zones in [(3857, 4326), (4326, 25832), (31467, 3035)]:
        points, zones = as_points(drive()).to_crs(of_points), sites().to_crs(of_zones)
        pandas.testing.assert_frame_equal(rangewatch.visits(points, zones), wanted)
        pandas.testing.assert_frame_equal(rangewatch.visits(points, zones, space="plane", max_gap="off"), wanted)
    [trip] = rangewatch.trips(as_points(drive()).to_crs(3857)).metres
    assert round(trip) == 2224
    with pytest.raises(rangewatch.RangewatchError, match="^queries: no exact way"):
        rangewatch.visits(drive(), sites().set_crs("+proj=longlat +ellps=bessel", allow_override=True))


def test_false_is_passed_on_where_it_is_not_the_default():
    frame = fixes().assign(lon=0.0, lat=0.0)
    assert len(rangewatch.visits(frame, YARD, skip_null_island=False, interpolate=False)) == 1


def test_other_threads_run_meanwhile_and_ctrl_c_ends_the_call(tmp_path):
    batch = pyarrow.RecordBatch.from_pandas(drive())
    batches = []

    def without_end():
        while True:
            batches.append(time.sleep(0.001))
            yield batch

    def interrupt():
        while len(batches) < 50:
            time.sleep(0.01)
        os.kill(os.getpid(), signal.SIGINT)

    for function in (rangewatch.visits, rangewatch.events):
        batches.clear()
        threading.Thread(target=interrupt, daemon=True).start()
        with pytest.raises(KeyboardInterrupt):
            function(pyarrow.RecordBatchReader.from_batches(batch.schema, without_end()), YARD)
        time.sleep(0.2)
        count = len(batches)
        time.sleep(0.2)
        assert len(batches) == count


def test_no_temporary_file_and_no_line_on_stderr_is_needed(monkeypatch, capfd):
    monkeypatch.setenv("TMPDIR", "/no/such/folder")
    assert len(rangewatch.visits(drive(), sites())) == 2
    assert capfd.readouterr() == ("", "")
