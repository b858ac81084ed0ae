"""Races `visits` against the same stays in SQL, and prints the table of docs/performance.md.

Each side is a process of its own that reads and writes Parquet. All must find the same stays.

    pip install . geopandas sedonadb geoarrow-pyarrow duckdb
    python python/benchmarks/tables.py [COMMAND]
"""

import json
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import geopandas
import pyarrow.csv
import pyarrow.parquet
import shapely.geometry

TRIALS = 3
FLEETS = {
    "10 M reports; 10,000 small polygons": "--objects 20000 --rounds 500 --queries 10000 --radius 100",
    "10 M reports; 100 large polygons": "--objects 20000 --rounds 500 --queries 100 --radius 1500 --corners 200",
    "100,000 reports; 100 small polygons": "--objects 1000 --rounds 100 --queries 100 --radius 500",
}
# A stay begins at each report in a zone whose object's previous report was not in it.
STAYS = """
WITH fixes AS (
    SELECT id, t, lon, lat, lag(t) OVER track AS earlier, lead(t) OVER track AS later
    FROM reports WINDOW track AS (PARTITION BY id ORDER BY t)
), inside AS (
    SELECT zone, id, t, later,
        CASE WHEN lag(t) OVER (PARTITION BY zone, id ORDER BY t) = earlier THEN 0 ELSE 1 END AS begins
    FROM fixes JOIN zones ON ST_Intersects(geometry, {point})
), numbered AS (
    SELECT *, sum(begins) OVER (PARTITION BY zone, id ORDER BY t) AS stay FROM inside
)
SELECT zone, id, min(t) AS entered, max(coalesce(later, t)) - min(t) AS seconds FROM numbered GROUP BY zone, id, stay
"""
PEERS = {
    "SedonaDB": f"""
import sedonadb
db = sedonadb.connect()
for name in ("reports", "zones"):
    db.read_parquet(name + ".parquet").to_view(name)
db.sql({STAYS.format(point="ST_Point(lon, lat, 4326)")!r}).to_parquet("stays.parquet")
""",
    "DuckDB": f"""
import duckdb
duckdb.sql("INSTALL spatial; LOAD spatial; CREATE VIEW reports AS FROM 'reports.parquet'")
duckdb.sql("CREATE TABLE zones AS FROM 'zones.parquet'")
duckdb.sql({STAYS.format(point="ST_Point(lon, lat)")!r}).to_parquet("stays.parquet")
""",
}


def write_fleet(command: str, flags: str, folder: Path) -> None:
    made = "--size 40000 --interval 30s --kinds polygon --to reports.csv --queries-to zones.ndjson"
    subprocess.run([command, "generate", *flags.split(), *made.split()], cwd=folder, check=True, capture_output=True)
    pyarrow.parquet.write_table(pyarrow.csv.read_csv(folder / "reports.csv"), folder / "reports.parquet")
    zones = [json.loads(line) for line in (folder / "zones.ndjson").read_text().splitlines()]
    shapes = [shapely.geometry.shape(zone["geometry"]) for zone in zones]
    frame = geopandas.GeoDataFrame({"zone": [zone["id"] for zone in zones]}, geometry=shapes, crs=4326)
    frame.to_parquet(folder / "zones.parquet")


def time_side(words: list[str], folder: Path, is_ours: bool) -> tuple[float, tuple[int, int]]:
    """The seconds that it takes, and the number and the total length of its stays."""
    stays = folder / "stays.parquet"
    stays.unlink(missing_ok=True)
    with (stays if is_ours else folder / "stdout").open("wb") as out:
        started = time.perf_counter()
        subprocess.run(words, cwd=folder, check=True, stdout=out, stderr=subprocess.DEVNULL if is_ours else None)
        seconds = time.perf_counter() - started
    lengths = pyarrow.parquet.read_table(stays)["seconds"].to_numpy()
    return seconds, (len(lengths), round(lengths.sum()))


def main(command: str = "rangewatch") -> None:
    visits = "visits reports.parquet --queries zones.parquet --query-id zone --max-gap off --output parquet"
    sides = {"rangewatch": [command, *visits.split()]}
    sides |= {name: [sys.executable, "-c", program] for name, program in PEERS.items()}
    print("| Input | rangewatch, s | SedonaDB, times that | DuckDB |\n| --- | ---: | ---: | ---: |")
    for fleet, flags in FLEETS.items():
        times: dict[str, list[float]] = {name: [] for name in sides}
        totals = set()
        with tempfile.TemporaryDirectory() as folder:
            write_fleet(command, flags, Path(folder))
            for name in TRIALS * list(sides):
                seconds, total = time_side(sides[name], Path(folder), name == "rangewatch")
                times[name].append(seconds)
                totals.add(total)
        if len(totals) > 1:
            sys.exit(f"{fleet}: the stays differ: {totals}")
        ours, *peers = map(statistics.median, times.values())
        print(f"| {fleet} | {ours:.2f} |", *(f"{peer / ours:.1f} |" for peer in peers), flush=True)


if __name__ == "__main__":
    main(*(str(Path(path).resolve()) for path in sys.argv[1:]))
