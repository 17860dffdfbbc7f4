"""Probes follow the cost that is being paid, from the first round on."""

import numpy as np
import pytest
import torch

from torchalqc import AdaptiveController, costs

pytestmark = pytest.mark.filterwarnings("ignore::torchalqc.controllers.ControlWarning")


def probe_size(drift=0.0, step=0.0, **options):
    """After 24 rounds on a tank that no action reaches yet. Its setpoint moves in round 6."""
    controller = AdaptiveController(1, 1, batch=8, seed=0, **options)
    random, x, played = np.random.default_rng(0), np.zeros((8, 1)), []
    for t in range(24):
        played.append(u := controller(x))
        x, before = (1 - 0.5 * (drift == 0)) * x + drift + random.normal(0, 0.01, x.shape), x
        controller.update(before, u, x, costs.Tracking(costs.Quadratic(1, 1), [step * (t >= 6)]))
    return torch.stack(played).abs().amax(0).median()


@pytest.mark.parametrize("options", [{}, {"history": 8}], ids=["state", "history"])
@pytest.mark.parametrize("event", [{"drift": 0.3}, {"step": 3.0}], ids=["drift", "setpoint"])
def test_probes_grow_when_more_is_at_stake(event, options):
    assert probe_size(**event, **options) > 3 * probe_size(**options)
