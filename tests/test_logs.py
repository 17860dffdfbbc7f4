import datetime
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from torchalqc.plants import load_log, load_series

HOURS = ["2024-01-13 22:00", "2024-01-13 23:00", "2024-01-14 00:00", "2024-03-14 01:00"]
HOURS += ["2024-03-14 02:00"]
LEVELS = [1.5, 2.5, 3.5, 90.5, 91.5]
GAPPED = [(1.5, 2.5), (2.5, 3.5), (90.5, 91.5)]


@pytest.fixture
def file(tmp_path):
    def write(content):
        (tmp_path / "f.csv").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return tmp_path / "f.csv"

    return write


def pairs(log):
    return list(zip(log["x"][:, 0].tolist(), log["x_next"][:, 0].tolist(), strict=True))


def timed(times, levels=None, header="time,x1,u1"):
    levels = range(1, len(times) + 1) if levels is None else levels
    return "".join([header, *(f"\n{t},{x},0" for t, x in zip(times, levels, strict=True))])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y/%m/%d %H:%M",
        "%d/%m/%Y %H:%M",
        "%m/%d/%y %I:%M:%S %p",
        "%d.%m.%Y %H:%M:%S.%f",
        "%d-%b-%y %H:%M:%S",
        '"%B %d, %Y %H:%M"',
        "%a %b %d %H:%M:%S CET %Y",
        "%Y-%m-%d %H:%M CEST",
        "%Y%m%d%H%M",
    ],
)
def test_a_gap_is_seen_in_any_spelling_of_dates(file, spelling):
    log = load_log(file(timed(pd.to_datetime(HOURS).strftime(spelling), LEVELS)))
    assert pairs(log) == GAPPED and log["segment"].tolist() == [0, 0, 1]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (timed([0, 1, 2, 0, 1]), [(1, 2), (2, 3), (4, 5)]),
        (timed([3, 2, 1, 0]), [(4, 3), (3, 2), (2, 1)]),
        (timed([0, 1, 1, 2], [1, 2, 2, 3]), [(1, 2), (2, 3)]),
        (timed([0, 1, 2, 2, 3, 4]), [(1, 2), (2, 3), (4, 5), (5, 6)]),
        (timed([0, 1.02, 1.97, 3.01]), [(1, 2), (2, 3), (3, 4)]),
        (timed([0, 1, 1.3, 2, 3, 4]), [(1, 2), (4, 5), (5, 6)]),
        (timed([0, 0, 1, 1, 2, 2]), [(1, 2), (2, 3), (3, 4), (4, 5), (5, 6)]),
        (timed(["23:58", "23:59", "00:00", "00:05"]), [(1, 2), (2, 3)]),
        (timed(["0 s", "5 s", "10 s", "60 s"]), [(1, 2), (2, 3)]),
        (timed([0, 1, 2, 3, 4], [1, 2, "Bad", 4, 5]), [(1, 2), (4, 5)]),
        (timed([0, 1, 2, 3, 4], [1, 2, "", 4, 5]), [(1, 2), (4, 5)]),
        (timed([0, 1, 2, "Total", "Mean"]), [(1, 2), (2, 3)]),
        (timed([0, 1, 5, 6], header="step,x1,u1"), [(1, 2), (3, 4)]),
        (timed("aabb", header="experiment,x1,u1"), [(1, 2), (3, 4)]),
        (timed(HOURS, LEVELS, "Zeitstempel,x1,u1"), GAPPED),
        (timed([*HOURS[:3], *HOURS[1:3]], [1, 2, 3, 2, 3]), [(1, 2), (2, 3)]),
        (
            timed([f"2024-10-27T0{t}" for t in ("1:00+02:00", "2:00+02:00", "2:00+01:00")]),
            [(1, 2), (2, 3)],
        ),
        (
            timed([f"2024-10-27 02:{m}" for m in ("20", "40", "00", "20")]),
            [(1, 2), (3, 4)],
        ),
        (
            timed(["13.1.24,9:00", "13.1.24,10:00", "14.1.24,11:00"], header="Date,Time,x1,u1"),
            [(1, 2)],
        ),
        ("time,x1,u1\n0,1,0\n,,\n1,2,0\n", [(1, 2)]),
        ("x1,u1\n1,0\n2,0\n,\n8,0\n\n9,\n,\n", [(1, 2), (8, 9)]),
        ("x1,u1\n1,0\n2,0\n# second test, hot, dry\nx1,u1\n8,0\n9,0\n", [(1, 2), (8, 9)]),
        ("x1,u1\n1,1\n2,1\n3,1\n4,1\n10,4\n", [(1, 2), (2, 3), (3, 4)]),
    ],
)
def test_only_rounds_that_follow_each_other_make_a_transition(file, content, expected):
    assert pairs(load_log(file(content))) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (timed(["01/02/2024", "02/02/2024", "03/02/2024"]), "line 2.*day or the month"),
        (timed([0, 1, "soon", 3]), "line 4, column 'time': 'soon' is not a time"),
        (timed([0, 1, 4, 13, 40, 121, 400]), "line 3.*fixed interval"),
        ("\n\nx1,u1\n1,0\n\n2..5,0\n3,0", "line 6, column 'x1'.*"),
        ("x1,u1\n1,0\n2,0\nu1,x1\n0,3\n0,4", "line 4.*another order"),
        ("x1,u1\n1,0\n2,0,7\n", "line 3: has 3 cells"),
        ("u1,x1\n,1\n,2\n", "line 2, column 'u1'.*empty"),
        ('x1,u1\n1,0\n"2,0\n3,0', "quote"),
        ("x1 (m),x1 (ft),u1\n1,2,3\n4,5,6", "twice"),
        ("level,valve\n1,2\n3,4", "say which columns.*'level'"),
    ],
)
def test_bad_logs(file, content, message):
    with pytest.raises(ValueError, match=f"f.csv: .*{message}"):
        load_log(file(content))


def test_a_date_with_two_readings(file):
    path = file(timed(["01/02/2024 23:00", "02/02/2024 00:00", "02/02/2024 01:00"]))
    assert len(load_log(path, dayfirst=True)["x"]) == 2
    assert len(load_log(path, dayfirst=False)["x"]) == 1
    path = file(timed(["01/02/2024 10:00", "01/02/2024 11:00"]))
    with pytest.warns(UserWarning, match="Both give this log"):
        assert pairs(load_log(path)) == [(1, 2)]
    with pytest.raises(ValueError, match="dayfirst"):
        load_log(path, time="time")


@pytest.mark.parametrize(
    "top",
    [
        "time,x1,x2,u1\ns,degC,1,kW",
        "Site,Plant 4\nInterval,60\n\ntime,x1 [°C],x2_m,u1 (%)",
        "# logged x1, u1\n# time,x1,x2,u1",
    ],
)
@pytest.mark.parametrize("delimiter", ",;\t")
def test_headers(file, top, delimiter):
    log = load_log(file(f"{top}\n0,1,5,7\n1,2,6,8\n".replace(",", delimiter)))
    assert {k: v.tolist() for k, v in log.items()} == {
        "x": [[1, 5]],
        "u": [[7]],
        "x_next": [[2, 6]],
    }


def test_what_savetxt_writes(tmp_path):
    np.savetxt(tmp_path / "f", [[0, 1, 7], [1, 2, 8]], header="time x1 u1")
    assert pairs(load_log(tmp_path / "f")) == [(1, 2)]
    np.savetxt(tmp_path / "f", wide := np.random.default_rng(0).normal(size=(3, 10_000)))
    assert (load_series(tmp_path / "f").numpy() == wide).all()
    assert load_series(tmp_path / "f", np.array([1, -1])).shape == (3, 2)


@pytest.mark.parametrize("form", ["frame", "index", "parquet", "xlsx", "german"])
def test_own_names_from_any_source(tmp_path, form):
    frame = pd.DataFrame({"Stamp": pd.to_datetime(HOURS), "TT 1 (°C)": LEVELS, "Pump": True})
    frame["Outside"], source, time = -3.25, tmp_path / "log", "stamp"
    if form == "parquet":
        frame.to_parquet(source)
    elif form == "xlsx":
        frame.to_excel(source := tmp_path / "log.xlsx", startrow=2)
    elif form == "german":
        options = {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M"}
        frame.to_csv(source, encoding="cp1252", lineterminator="\r", **options)
    elif form == "index":
        source, time = frame.set_index("Stamp").rename_axis(None), None
    else:
        source = frame
    log = load_log(source, x="tt 1", u=["Pump"], context="Outside", time=time)
    assert pairs(log) == GAPPED
    assert log["u"].tolist() == [[1]] * 3 and log["context"].tolist() == [[-3.25]] * 3


def test_rows_filtered_from_a_frame_leave_a_gap():
    frame = pd.DataFrame({"x1": range(7), "u1": 0})
    assert pairs(load_log(frame[frame.x1 != 3])) == [(0, 1), (1, 2), (4, 5), (5, 6)]


def test_heavy_losses_are_told(file):
    with pytest.warns(UserWarning, match="gave only 40"):
        load_log(file(timed(range(120), [1, 2, ""] * 40)))


@pytest.mark.parametrize(
    "text", ["a,b\n0.5,1\n,\n0.7,2\n", 'a\n0.5\n""\n0.7\n', "nan,nan\n0.5,1\n", "a\nn/a\n0.5\n"]
)
def test_a_missing_value_never_shifts_a_series(file, text):
    with pytest.raises(ValueError, match="line"):
        load_series(file(text))


def test_a_late_decimal_comma(file):
    assert load_series(file("a;b\n" + "1;2\n" * 400 + "1,5;2\n"))[-1].tolist() == [1.5, 2]


def test_a_series_is_not_held_as_python_objects(file):
    path = file("w\n" + "0.5\n" * 50_000)
    tracemalloc.start()
    try:
        assert len(load_series(path)) == 50_000
        assert tracemalloc.get_traced_memory()[1] < 20 * path.stat().st_size
    finally:
        tracemalloc.stop()


MINUTES = pd.date_range("2026-01-20 23:50", periods=24, freq="min", name="Stamp").delete([9, 10])


@pytest.mark.parametrize(
    "times",
    [
        MINUTES,
        MINUTES.to_period("min"),
        MINUTES - MINUTES[0],
        MINUTES.astype("timestamp[ns][pyarrow]"),
    ],
    ids=["dates", "periods", "durations", "arrow"],
)
@pytest.mark.parametrize("as_index", [True, False])
def test_a_frame_s_times_are_known_by_their_type(times, as_index):
    frame = pd.DataFrame({"x1": np.arange(22.0), "u1": 1.0}, index=times)
    if not as_index and not isinstance(times, pd.PeriodIndex):
        frame = frame.reset_index()[["x1", "u1", "Stamp"]]
    assert load_log(frame)["segment"].bincount().tolist() == [8, 12]


def test_elapsed_time_may_pass_a_day(file):
    times = [datetime.timedelta(hours=hours) for hours in (22, 23, 24, 25, 27, 28)]
    rows = "".join(f"{time};{k};1\n" for k, time in enumerate(times))
    assert load_log(file(f"time;x1;u1\n{rows}"))["x"].flatten().tolist() == [0, 1, 2, 4]
