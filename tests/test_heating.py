import importlib.util
import sys
from pathlib import Path

import numpy as np
import pytest

from torchalqc import load_plant

spec = importlib.util.spec_from_file_location(
    "heating", Path(__file__).parents[1] / "examples" / "heating.py"
)
heating = sys.modules["heating"] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(heating)


def test_ten_days_of_heating():
    year = heating.Year(load_plant("building"), *heating.generated_series(240), 5.1, 1)
    runs = heating.run_all(year)
    totals = [sum(year.bill(*run)) for run in runs.values()]
    unheated = sum(year.bill(*heating.play_rule(year, "PI", np.zeros((6, 1)))))
    assert np.argmin(totals) == 3 and totals[2] < 0.5 * unheated
    for interior, heat in runs.values():
        x = year.x0
        for t in range(240):  # each, the linear program too, must obey the plant and the limits
            assert interior[t] == pytest.approx(x[1], abs=1e-4) and -1e-9 <= heat[t] <= 1 + 1e-9
            x = year.plant.step(x, [heat[t]], year.noise[t]).numpy()
    assert len(heating.plot_week(year, runs).axes) == 4
