"""Actions that arrive late, where the controller has no `history`."""

import numpy as np
import pytest
import torch
from helpers import PLANT, make, play
from scipy import stats
from scorecard import faults

from torchalqc.controllers.adaptive.model.dead_time import EVIDENT, Regression


@pytest.mark.filterwarnings("ignore::torchalqc.controllers.ControlWarning")
@pytest.mark.parametrize("name", ["three_tanks", "building"])
@pytest.mark.slow
def test_a_stable_plant_stays_bounded_with_no_limits_to_hold_it(name):
    scores, controller = faults.late_actions(name, 16, seed=0, rounds=300)
    peak, paid = scores.by_row["dead-time-peak"], scores.by_row["dead-time"]
    told = {finding.member for finding in controller.diagnose() if finding.code == "dead_time"}
    assert np.median(peak) < 30 and peak.max() < 1e4
    assert np.median(paid) < 1.2 and len(told) == 16


@pytest.mark.parametrize("freedom", [9, 30, 1000])
def test_chance_is_no_likelier_to_look_like_an_effect_when_rows_are_few(freedom):
    t = torch.linspace(0, 20, 2001, dtype=torch.float64)
    spare = torch.full((1, 1), float(freedom))
    found = Regression(t.view(1, 1, -1), torch.ones(1, 1, len(t)), left=spare)
    least = t[found.sizes(spare)[1].flatten() > 0].min()
    assert 1 / 2 < stats.t.sf(least, freedom) / stats.norm.sf(EVIDENT**0.5) < 3


@pytest.mark.filterwarnings("error")
def test_a_young_fit_is_not_taken_for_hidden_state():
    weights, controller = torch.tensor([1.0, 0.3]), make("adaptive")
    play(
        controller, PLANT.sample_noise(150)[:60], cost=lambda x, u: x**2 @ weights + u[..., 0] ** 2
    )
    assert controller.diagnose() == []


@pytest.mark.filterwarnings("ignore::torchalqc.controllers.ControlWarning")
@pytest.mark.slow
def test_one_round_of_it_is_found_although_the_action_seems_to_do_nothing():
    scores, controller = faults.late_actions("leaky_tank", 32, seed=0, rounds=200)
    assert (controller.model_stage._moments.delay == 1).sum() >= 26
    assert np.quantile(scores.by_row["dead-time"], 0.8) < 1.5
    assert scores.by_row["dead-time-peak"].max() < 30
