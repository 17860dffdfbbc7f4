import json
import subprocess
import sys

import pytest
from helpers import curves

from torchalqc import cli
from torchalqc.experiments import catalogue
from torchalqc.plants import BUILT_IN, PROCESS_LOOPS


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_help_does_not_import_torch():
    command = [sys.executable, "-X", "importtime", "-m", "torchalqc", "run", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "torchalqc.cli" in imported and not imported & {"torch", "numpy"}


def test_help_lists_what_exists():
    listed = [names.split(", ") for names in (cli.PLANTS, cli.COSTS, cli.CONTROLLERS)]
    assert listed == [
        [*BUILT_IN, *PROCESS_LOOPS],
        list(catalogue.COSTS),
        list(catalogue.CONTROLLERS),
    ]


@pytest.mark.parametrize("cost", catalogue.COSTS)
def test_run_reports_what_it_logged(cost, capsys):
    assert cli.main(["run", "dc_motor", "--steps", "40", "--cost", cost, "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["logdir"].startswith("runs")
    assert curves(report["logdir"])["regret/best_policy"][40] == pytest.approx(
        report["regret"], rel=1e-5
    )


def test_a_plant_file_with_a_hostile_name_and_a_reused_folder(tmp_path, capsys):
    (tmp_path / "p.json").write_text('{"name": "../../$(x)", "A": [[0.5]], "B": [1]}')
    (tmp_path / "w.csv").write_text("w\n" + "1\n-1\n" * 10)
    for extra in (["--noise", "w.csv"], ["--logdir", "my logs"], ["--logdir", "my logs"]):
        assert cli.main(["run", "p.json", "--steps", "20", *extra]) == 0
    assert [path.name[:4] for path in (tmp_path / "runs").iterdir()] == ["_x_-"]
    assert "--logdir 'my logs/run-2'" in capsys.readouterr().out


@pytest.mark.parametrize(
    "arguments", ["compare leaky_tank", "hidden --set simplex", "hidden --theorem"]
)
def test_other_subcommands(arguments, capsys):
    assert cli.main([*arguments.split(), "--steps", "40"]) == 0
    assert "regret" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run nowhere", "no such file or built-in"),
        ("run dc_motor --cost cubic", "unknown cost"),
        ("run dc_motor --steps 0", "--steps"),
        ("run dc_motor --device abacus", "--device"),
        ("run unstable.json", "K0"),
        ("run dc_motor --steps 9 --logdir unstable.json", "unstable.json"),
        ("sweep dc_motor --controllers magic", "unknown controller"),
    ],
)
def test_bad_input_is_one_line(arguments, message, tmp_path, capsys):
    (tmp_path / "unstable.json").write_text('{"A": [[2]], "B": [1]}')
    assert cli.main(arguments.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_a_missing_extra_gives_the_install_command(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert cli.main(["sweep", "dc_motor", "--scheduler", "tcp://127.0.0.1:1"]) == 1
    assert "pip install" in capsys.readouterr().err
