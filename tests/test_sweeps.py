import csv
import json
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from distributed import Client, LocalCluster
from helpers import PLANT, curves

from torchalqc import LinearSystem, __version__, sweep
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


def small(folder, plant=PLANT, controllers="fixed-gain"):
    with ThreadPoolExecutor(1) as pool:
        return sweep([plant], "huber", controllers, steps=30, logdir=folder, executor=pool)[0]


def test_a_run_is_known_by_its_noise_and_its_names_and_the_table_keeps_all(tmp_path):
    noise = PLANT.sample_noise(30, 5)
    rows = [small(tmp_path, PLANT.replace(noise=each)) for each in (noise, noise.flip(0))]
    for share in (1.0, 0.9, 1.0):
        maker = {
            f"{share} of K0": lambda system, *_, k=share: FixedGain(2, 1, gain=k * system.gain)
        }
        rows.append(small(tmp_path, controllers=maker))
    table = list(csv.DictReader((tmp_path / "results.csv").read_text().splitlines()))
    assert {float(row["regret"]) for row in table} == {row["regret"] for row in rows}
    assert len({row["regret"] for row in rows}) == len(table) == 4
    assert {row["version"] for row in table} == {__version__}


def test_a_released_row_serves_only_the_noise_that_it_came_from(tmp_path):
    noise = (torch.arange(60).view(30, 2) * 7 % 11 - 5).double()
    plant = LinearSystem([[0.5, 0], [0.2, 0.3]], [[1], [0]], noise=noise, name="p")
    row = small(tmp_path / "new", plant, "adaptive") | {"regret": 123.0}
    del row["version"]
    (tmp_path / "finished").mkdir()
    released = (
        tmp_path / "finished" / "p_huber_adaptive_0_30_1ef7928856.json"
    )  # as the first release named it
    released.write_text(json.dumps({"format": 1, "row": row}))
    assert small(tmp_path, plant.replace(noise=noise.roll(9, 0)), "adaptive")["regret"] != 123
    assert small(tmp_path, plant, "adaptive") == small(tmp_path, plant, "adaptive") == row


@pytest.mark.slow
def test_a_dask_client_is_an_executor(tmp_path):
    local = {"n_workers": 1, "processes": False, "dashboard_address": None}
    with Client(**local) as client:
        (row,) = sweep([PLANT], "huber", "fixed-gain", steps=30, logdir=tmp_path, executor=client)
    assert row == small(tmp_path / "threads")


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_stopped_sweep_takes_its_workers_and_keeps_what_has_finished(tmp_path, stop):
    (tmp_path / "s.py").write_text(
        "import signal, time, torchalqc\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "def cost(system, seed):\n"
        "    if seed: time.sleep(3); print('began', flush=True); time.sleep(600)\n"
        "    return torchalqc.costs.Huber()\n"
        "if __name__ == '__main__':\n"
        "    torchalqc.sweep('dc_motor', {'c': cost}, seeds=range(4), steps=9, workers=1)\n"
    )
    with subprocess.Popen([sys.executable, "s.py"], cwd=tmp_path, stdout=subprocess.PIPE) as child:
        assert child.stdout.readline() == b"began\n"
        child.send_signal(stop)
        child.communicate(timeout=60)  # the pipe closes only when the workers have gone too
    assert len((tmp_path / "runs/sweep/results.csv").read_text().splitlines()) == 2


def test_only_a_folder_that_is_named_is_resumed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    makers = [
        {"mine": lambda system, *_, k=k: FixedGain(2, 1, gain=k * system.gain)} for k in (1, 0.9)
    ]
    first = small(None, controllers=makers[0])
    with pytest.warns(UserWarning, match="sweep-2"):
        assert small(None, controllers=makers[1])["mean_cost"] != first["mean_cost"]
    assert small("runs/sweep", controllers=makers[1]) == first


def test_a_stored_run_of_a_user_s_own_controller_is_found_by_its_names(tmp_path):
    """Version 0.3 put a digest of the user's code in the file's name."""
    row = small(tmp_path / "new", controllers={"mine": fixed}) | {
        "regret": 123.0,
        "version": "0.3.0",
    }
    (tmp_path / "finished").mkdir()
    stored = tmp_path / "finished" / "double_integrator_huber_mine_0_30_0123456789.json"
    stored.write_text(json.dumps({"format": 1, "row": row}))
    assert small(tmp_path, PLANT.replace(B=1.1 * PLANT.B), {"mine": fixed})["regret"] != 123
    assert [small(tmp_path, controllers={"mine": fixed}) for _ in range(2)] == [row, row]
    assert len((tmp_path / "results.csv").read_text().splitlines()) == 3
