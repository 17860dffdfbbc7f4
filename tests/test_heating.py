import numpy as np
import pytest
from helpers import example
from scorecard import problems

from torchalqc import AdaptiveController, load_plant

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


@pytest.mark.slow
def test_heating_ahead_in_a_cold_first_week_is_not_held_against_it():
    weather, price = heating.generated_series(200)
    weather[:, 0] += np.linspace(10, -14, 200) - weather[:, 0].mean()
    year = heating.Year(problems.published("building_rc"), weather, price, 5.1, 0)
    controller = AdaptiveController(year.plant.dx, 1, **heating.OPTIONS, seed=0)
    interior, _ = heating.steer(year, controller, progress=False)
    assert interior[..., 48:].min() > 14 and not controller.state_dict()["region.closings"].any()
