import csv
import json
import os
from concurrent.futures import ThreadPoolExecutor

import pytest
from distributed import LocalCluster
from helpers import PLANT, curves

from torchalqc import sweep
from torchalqc.cli import main
from torchalqc.controllers import FixedGain

GRID = (["leaky_tank", "dc_motor"], ["quadratic"], ["adaptive"], [0, 1])


def fixed(system, steps, seed):
    return FixedGain(system.dx, system.du, gain=system.gain)


def crashing(system, steps, seed):
    os._exit(1)


@pytest.mark.slow
def test_processes_threads_and_a_dask_cluster_agree(tmp_path, capsys):
    rows = sweep(*GRID, steps=60, logdir=tmp_path / "processes", workers=2)
    with ThreadPoolExecutor(1) as pool:
        assert sweep(*GRID, steps=60, logdir=tmp_path / "threads", executor=pool) == rows
    with LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        arguments = [
            "sweep",
            "leaky_tank",
            "dc_motor",
            "--costs",
            "quadratic",
            "--seeds",
            "0",
            "1",
            "--steps",
            "60",
            "--json",
        ]
        assert (
            main(
                [
                    *arguments,
                    "--logdir",
                    str(tmp_path / "dask"),
                    "--scheduler",
                    cluster.scheduler_address,
                ]
            )
            == 0
        )
    assert json.loads(capsys.readouterr().out)["results"] == rows
    assert len({(folder / "results.csv").read_bytes() for folder in tmp_path.iterdir()}) == 1
    runs = sorted((tmp_path / "dask" / "tensorboard").iterdir())
    assert len(runs) == 4 and curves(runs[0])["result/regret"][0] == pytest.approx(
        rows[2]["regret"]
    )


def test_an_interrupted_sweep_resumes_and_a_failed_run_is_reported(tmp_path):
    started, broken = [], {1}

    def make(system, steps, seed):
        started.append(seed)
        if seed in broken:
            raise KeyError("no such part")
        return fixed(system, steps, seed)

    def go(plant=PLANT):
        with ThreadPoolExecutor(1) as pool:
            return sweep(
                [plant], "huber", {"mine": make}, range(3), steps=20, logdir=tmp_path, executor=pool
            )

    with pytest.warns(UserWarning, match="1 of 3 runs failed"):
        assert ["error" in row for row in go()] == [False, True, False]
    assert "no such part" in (tmp_path / "results.csv").read_text()
    broken.clear()
    assert not any("error" in row for row in go()) and started == [0, 1, 2, 1]
    go(PLANT.replace(B=2 * PLANT.B))
    assert len(started) == 7


@pytest.mark.slow
def test_a_worker_that_dies_costs_only_its_own_run(tmp_path):
    with pytest.warns(UserWarning, match="1 of 2"):
        rows = sweep(
            [PLANT],
            "huber",
            {"dies": crashing, "lives": fixed},
            steps=20,
            logdir=tmp_path,
            workers=1,
        )
    assert ["error" in row for row in rows] == [True, False]


def test_names_stay_text(tmp_path):
    with ThreadPoolExecutor(1) as pool:
        sweep(
            [PLANT.replace(name="=1+1/../../x")],
            "huber",
            "fixed-gain",
            steps=20,
            logdir=tmp_path / "s",
            executor=pool,
        )
    assert [path.name for path in tmp_path.iterdir()] == ["s"]
    (row,) = csv.DictReader((tmp_path / "s" / "results.csv").read_text().splitlines())
    assert row["plant"] == "'=1+1/../../x"
