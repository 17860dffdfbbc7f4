import json
import pickle

import control
import numpy as np
import pytest
import scipy.io
import scipy.signal
import torch

from torchalqc import LinearSystem, load_plant
from torchalqc import _reading as text
from torchalqc.plants import BUILT_IN, BoundedNoise, GaussianNoise, load_log, load_series

A, B = [[0, 1], [-2, -3]], [[0], [1]]
SERIES = "hour,temp c,sun\n0,-1.5,0.25\n1,1234.5,0\n"


def test_built_in_plants_come_stabilised_and_some_need_it():
    plants = [load_plant(name) for name in BUILT_IN]
    assert all(plant.spectral_radius() < 1 for plant in plants)
    assert sum(plant.spectral_radius(0 * plant.gain) > 1.01 for plant in plants) >= 2


@pytest.mark.parametrize(
    "noise", [GaussianNoise(covariance=[[2, 1], [1, 1]]), BoundedNoise([1, 3])]
)
def test_noise_has_its_covariance(noise):
    draws = LinearSystem(A, B, noise=noise).sample_noise(50_000)
    torch.testing.assert_close(draws.T.cov(), noise.covariance(2), atol=0.05, rtol=0)


@pytest.mark.parametrize("build", [control.ss, scipy.signal.StateSpace])
def test_state_space_models(build):
    model = build(A, B, np.eye(2), np.zeros((2, 1)))
    with pytest.raises(ValueError, match="dt is required"):
        LinearSystem.from_state_space(model)
    sampled = model.sample(0.1) if build is control.ss else model.to_discrete(0.1)
    for plant in LinearSystem.from_state_space(model, 0.1), LinearSystem.from_state_space(sampled):
        np.testing.assert_allclose(np.c_[plant.A, plant.B], np.c_[sampled.A, sampled.B], atol=1e-12)
        assert plant.dt == 0.1
    np.testing.assert_allclose(plant.lqr(), -control.dlqr(sampled.A, sampled.B, np.eye(2), 1)[0])


@pytest.mark.parametrize("form", ["utf-8-sig", "utf-16", "utf-16-be", "npz", "MAT"])
def test_plant_files_as_people_save_them(tmp_path, form):
    fields = {"a": A, "B": [0, 1], "k0": [1, 2], "DT": 2}
    path = tmp_path / f"p.{'json' if 'utf' in form else form}"
    with path.open("wb") as file:
        if form == "npz":
            np.savez(file, **fields)
        elif form == "MAT":
            scipy.io.savemat(file, fields)
        else:
            file.write(json.dumps(fields).encode(form))
    plant = load_plant(path)
    assert [plant.A.tolist(), plant.B.tolist(), plant.gain.tolist(), plant.dt] == [
        A,
        B,
        [[1, 2]],
        2,
    ]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("p.json", '{"A": [[1]],\n"B": [1,]}', "line 2"),
        ("p.json", '{"A": [[1]]}', "no matrix B"),
        ("p.json", '{"A": [[1, 2], [3]], "B": [1, 1]}', "A, row 2"),
        ("p.json", '{"A": [["x"]], "B": [1]}', "A, row 1, column 1"),
        ("p.json", '{"A": [[NaN]], "B": [1]}', "A must be finite"),
        ("p.json", '{"A": [[1]], "a": [[2]], "B": [1]}', "A twice"),
        ("p.json", json.dumps({"A": [0] * 2001, "B": [1]}), "limit"),
        ("p.json", "[" * 100_000, "nested"),
        ("p.npz", "text", "not a readable"),
        ("p.mat", "text", "not a readable"),
        ("p.txt", "text", "must end in"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_plant_files(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(ValueError, match=f"{name}: .*{message}"):
        load_plant(tmp_path / name)


def test_nothing_is_unpickled(tmp_path, monkeypatch):
    np.savez(tmp_path / "p.npz", A=np.array([{}], dtype=object), B=[1])
    monkeypatch.setattr(pickle, "load", lambda *_, **__: pytest.fail("unpickled"))
    with pytest.raises(ValueError, match="pickled"):
        load_plant(tmp_path / "p.npz")


def test_an_oversized_file_is_refused_unread(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(text.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="limit"):
        load_series(tmp_path / "big.csv")


@pytest.mark.parametrize(
    "content",
    [
        SERIES.encode("utf-8-sig"),
        SERIES.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        SERIES.replace(",", ";").replace(".", ",").encode(),
        b"sep=;\nhour;temp c;sun\n0;-1,5;0,25\n1;1.234,5;0\n",
        ("Météo, 2019\n\n" + SERIES.upper() + ",,\n\n").encode("cp1252"),
        b'hour,temp_c,sun\n0,"-1,5","0,25"\n\n1,"1234,5",0\n',
    ],
)
def test_series_as_people_save_them(tmp_path, content):
    (tmp_path / "s.csv").write_bytes(content)
    assert load_series(tmp_path / "s.csv", ["sun", "temp_c"]).tolist() == [
        [0.25, -1.5],
        [0, 1234.5],
    ]
    assert load_series(tmp_path / "s.csv").shape == (2, 3)


@pytest.mark.parametrize(
    ("content", "values"),
    [("1,2\n3,4\n", [[1, 2], [3, 4]]), ("w\n1,5\n2\n3,25\n", [[1.5], [2], [3.25]])],
)
def test_commas_between_and_within_numbers(tmp_path, content, values):
    (tmp_path / "s.csv").write_text(content)
    assert load_series(tmp_path / "s.csv").tolist() == values


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,2\n3,n/a\n", "line 3, column 'b'.*not a number"),
        ("a,b\n1,2\n3\n4,5\n", "line 3, column 'b'.*empty"),
        ("a,b\n1,2\n3,4,5\n", "line 3"),
        ("a;b\n1,5;1.234\n", "ambiguous"),
        ("a,b\n", "no rows"),
        ("#DIV/0!,2\n3,4\n", "line 1, column 1"),
    ],
)
def test_bad_series(tmp_path, content, message):
    (tmp_path / "s.csv").write_text(content)
    with pytest.raises(ValueError, match=f"s.csv: .*{message}"):
        load_series(tmp_path / "s.csv")


@pytest.mark.parametrize(
    "content", ["time,X2,x1,u\nmon,2,1,5\ntue,4,3,6\n", "x1,x2,u1,x1_next,x_next2\n1,2,5,3,4\n"]
)
def test_logs(tmp_path, content):
    (tmp_path / "log.csv").write_text(content)
    log = {name: values.tolist() for name, values in load_log(tmp_path / "log.csv").items()}
    assert log == {"x": [[1, 2]], "u": [[5]], "x_next": [[3, 4]]}
