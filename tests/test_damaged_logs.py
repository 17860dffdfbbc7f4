"""Files that could give a wrong answer in silence. Each gives the right one, or names the cause."""

import json
import unicodedata

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import signal

from torchalqc import load_plant
from torchalqc.cli import main
from torchalqc.plants import load_log, load_series

NAMES = {"x": "level", "u": "valve"}


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def tank():
    random = np.random.default_rng(1)
    valve = np.repeat(random.uniform(30, 70, 16), 25).round(1)
    level = 120 + signal.lfilter([0, 0, 0.15], [1, -0.9], valve - 50) + random.normal(0, 0.2, 400)
    when = pd.date_range("2025-03-14 23:30", periods=400, freq="20s")
    return pd.DataFrame({"when": when, "valve": valve, "level": level.round(2)})


def written(content, name="log.csv"):
    with open(name, "wb") as file:
        file.write(content if isinstance(content, bytes) else content.encode())
    return name


def assert_same(first, second):
    assert first.keys() == second.keys() and all(torch.equal(first[k], second[k]) for k in first)


@pytest.mark.parametrize(
    "column, rows, value",
    [
        ("level", [200], -9999),
        ("level", [0], 0),
        ("level", [399], 1),
        ("level", [150, 151], 0),
        ("level", range(100, 160), 32767),
        ("valve", [30, 31, 300], -9999),
    ],
)
def test_a_wild_reading_counts_as_missing_and_is_named(tank, column, rows, value):
    rows, missing = list(rows), tank.copy()
    tank.loc[rows, column], missing.loc[rows, column] = value, np.nan
    with pytest.warns(UserWarning, match=f"line {rows[0] + 2}, column '{column}': '{value}"):
        found = load_log(written(tank.to_csv(index=False)), **NAMES)
    assert_same(found, load_log(missing, **NAMES))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("pole", [0, 0.5, 0.99, 1.05])
@pytest.mark.parametrize("test", ["pulse", "step", "steps", "noise"])
@pytest.mark.parametrize("noise", [0, 0.001, 0.1])
def test_what_a_plant_really_does_is_not_wild(pole, test, noise):
    random, t = np.random.default_rng(0), np.arange(300)
    valve = {
        "pulse": 1.0 * (t % 100 == 50),
        "step": 1.0 * (t >= 280),
        "steps": np.repeat(random.normal(size=10), 30),
        "noise": random.normal(size=300),
    }[test]
    level = signal.lfilter([0, 0, 1], [1, -pole], valve) + noise * random.normal(size=300)
    assert len(load_log(pd.DataFrame({"level": level, "valve": valve}), **NAMES)["x"]) == 299


@pytest.mark.parametrize("numbered", [False, True])
@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d %H:%M:%S",
        "%d.%m.%Y %H.%M.%S",
        "%Y_%m_%d_%H_%M_%S",
        "%Y年%m月%d日 %H時%M分%S秒",
        "%Y-%m-%dT%H-%M-%S",
        "%d/%m/%Y %Hh%M:%S",
    ],
)
def test_gaps_are_seen_however_the_dates_are_spelled(tank, spelling, numbered):
    paused = tank[tank.index % 100 < 90].reset_index(drop=True)
    found = load_log(written(paused.to_csv(index=numbered, date_format=spelling)), **NAMES)
    assert_same(found, load_log(paused, **NAMES))
    assert found["segment"].max() == 3


@pytest.mark.parametrize("digits", [6, 10])
def test_gaps_are_seen_in_a_spreadsheets_serial_dates(tank, digits):
    paused = tank[tank.index % 100 < 90].reset_index(drop=True)
    days = (paused["when"] - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)
    found = load_log(written(paused.assign(when=days.round(digits)).to_csv(index=False)), **NAMES)
    assert_same(found, load_log(paused, **NAMES))


def test_dates_that_cannot_be_read_are_named(tank):
    tank["when"] = tank["when"].dt.strftime("%d maaliskuuta %Y %H:%M:%S")
    with pytest.warns(UserWarning, match="column 'when'.*gaps go unseen"):
        load_log(written(tank.to_csv()), **NAMES)


def test_another_code_page_is_named_and_then_read():
    path = written("Бак;Кран\n1;2\n3;4\n".encode("cp1251"))
    with pytest.raises(ValueError, match="read as cp1252.*encoding"):
        load_log(path, x="Бак", u="Кран")
    assert load_log(path, x="Бак", u="Кран", encoding="cp1251")["x_next"].item() == 3
    assert load_series(path, "Кран", encoding="cp1251").tolist() == [[2], [4]]
    for wrong in ("utf-8", "no such"):
        with pytest.raises(ValueError, match=f"encoding '{wrong}'"):
            load_log(path, x="Бак", u="Кран", encoding=wrong)


def test_an_accent_is_the_same_however_it_is_stored():
    path = written(unicodedata.normalize("NFD", "Höhe,Öffnung\n1,2\n3,4\n"))
    assert load_log(path, x="höhe", u="Öffnung")["x_next"].item() == 3


def test_a_nul_matters_only_in_a_column_that_is_used():
    assert load_log(written("level,valve,note\n1,2,a\0\0\n3,4,\n"), **NAMES)["x_next"].item() == 3
    with pytest.raises(ValueError, match="line 3, column 'level'.*NUL"):
        load_log(written("level,valve\n1,2\n3\0\x005,4\n6,7\n"), **NAMES)


def test_the_sheet_with_the_columns_is_the_one_that_is_read(tank):
    with pd.ExcelWriter("book.xlsx") as book:
        pd.DataFrame().to_excel(book, sheet_name="Empty")
        pd.DataFrame({"runs": [1, 2]}).to_excel(book, sheet_name="Cover", index=False)
        tank.to_excel(book, sheet_name="Log", index=False)
    assert_same(load_log("book.xlsx", **NAMES), load_log(tank, **NAMES))
    with pytest.raises(ValueError, match="sheet 'Cover'"):
        load_log("book.xlsx", x="height", u="valve")


@pytest.mark.parametrize("key, advice", [("C", "sensors"), ("Dead Time", "dead_time"), ("Q", "")])
def test_a_key_of_a_plant_file_that_is_not_used_is_named(key, advice):
    fields = {"A": [[0.5]], "B": [[1.0]], "notes": "Ours", key: 1}
    np.savez("plant.npz", **fields)
    for path in ("plant.npz", written(json.dumps(fields), "plant.json")):
        with pytest.warns(UserWarning, match=f"does not use '{key}'[^,]*{advice}") as caught:
            assert load_plant(path).sensors is None
        assert len(caught) == 1 and "notes" not in str(caught[0].message)


def fitted(capsys, level, valve, *flags):
    written(pd.DataFrame({"x1": level, "u1": valve}).to_csv(index=False))
    status = main(["fit", "log.csv", "--json", *flags])
    found = json.loads(capsys.readouterr().out)
    assert (status == 0) == found["usable"] == bool(found["checkpoint"])
    return found, [problem["code"] for problem in found["problems"]]


def test_a_step_with_thousands_of_rows_to_a_time_constant_is_thinned(capsys):
    pole, valve = np.exp(-1 / 1000), 10.0 * (np.arange(8000) >= 400)
    level = signal.lfilter([0] * 50 + [3 * (1 - pole)], [1, -pole], valve)
    found, codes = fitted(capsys, level + np.random.default_rng(0).normal(0, 0.4, 8000), valve)
    assert "thinned" in codes and found["rows_a_round"] > 1
    assert found["pairs"][0]["gain"]["value"] == pytest.approx(3, rel=0.1)


def test_a_smoothed_log_gives_its_gain_or_no_checkpoint(capsys):
    random = np.random.default_rng(3)
    valve = np.repeat(random.uniform(-1, 1, 30), 250) + np.linspace(0, 2, 7500)
    level = signal.lfilter([0, 0, 0.02], [1, -0.99], valve) + random.normal(0, 0.05, 7500)
    smooth = [
        signal.resample(signal.filtfilt(*signal.butter(3, 0.05), each), 1500)
        for each in (level, valve)
    ]
    assert fitted(capsys, *smooth)[0]["pairs"][0]["gain"]["value"] == pytest.approx(2, rel=0.05)
    found, codes = fitted(capsys, *smooth, "--every", "1")
    assert not found["usable"] and "unreliable" in codes


def test_an_unstable_plant_under_feedback_has_no_gain_and_is_usable(capsys):
    random, x, rows = np.random.default_rng(0), 0.0, []
    for target in np.repeat(random.uniform(-1, 1, 20), 50):
        rows.append((x, 0.8 * (target - x)))
        x = 1.1 * x + 0.5 * rows[-1][1] + random.normal(0, 0.02)
    found, _ = fitted(capsys, *np.transpose(rows))
    assert found["usable"] and found["pairs"][0]["shape"] == "runs_away"
