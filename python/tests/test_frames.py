import datetime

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
    assert list(found.columns) == ["t", "event", "query", "focal", "object", "lon", "lat", "reason", "since", "objects", "seen"]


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
        (as_points(fixes()).to_crs(3857), YARD, {}, "projected"),
        (fixes(), YARD, {"tll": "5m"}, "--ttl"),
        ("missing.csv", YARD, {}, "missing.csv"),
    ]:
        with pytest.raises(rangewatch.RangewatchError, match=words):
            rangewatch.events(positions, queries, **flags)
