import numpy as np
import pytest
from helpers import example

from torchalqc import load_plant

heating = example("heating")


@pytest.mark.slow
def test_ten_days_of_heating():
    year = heating.Year(load_plant("building"), *heating.generated_series(240), 5.1, 1)
    runs = heating.run_all(year)
    totals = [sum(year.bill(*run)) for run in runs.values()]
    unheated = sum(year.bill(*heating.play_rule(year, "PI", np.zeros((6, 1)))))
    assert np.argmin(totals) == 3 and totals[2] < min(0.5 * unheated, 1.25 * totals[3])
    for interior, heat in runs.values():
        x = year.x0
        for t in range(240):  # each, the linear program too, must obey the plant and the limits
            assert interior[t] == pytest.approx(x[1], abs=1e-4) and -1e-9 <= heat[t] <= 1 + 1e-9
            x = year.plant.step(x, [heat[t]], year.noise[t]).numpy()
    assert len(heating.plot_week(year, runs).axes) == 4
