"""Actions that arrive late, where the controller has no `history`."""

import numpy as np
import pytest
import torch
from helpers import PLANT, make, play
from scorecard import faults


@pytest.mark.filterwarnings("ignore::torchalqc.controllers.ControlWarning")
@pytest.mark.parametrize("name", ["three_tanks", "building"])
@pytest.mark.slow
def test_a_stable_plant_stays_bounded_with_no_limits_to_hold_it(name):
    scores, controller = faults.late_actions(name, 16, seed=0, rounds=300)
    peak, paid = scores.by_row["dead-time-peak"], scores.by_row["dead-time"]
    told = {finding.member for finding in controller.diagnose() if finding.code == "dead_time"}
    assert np.median(peak) < 30 and peak.max() < 1e4
    assert np.median(paid) < 1.2 and len(told) == 16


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
    told = [each for each in controller.diagnose() if each.code == "dead_time"]
    assert len(told) >= 8 and all("shows 1 rounds" in each.evidence for each in told)
    assert np.quantile(scores.by_row["dead-time"], 0.8) < 1.5
    assert scores.by_row["dead-time-peak"].max() < 30
