import numpy as np
import pytest
import torch
from helpers import same_state, snapshot
from test_trust_region import believing

from torchalqc import AdaptiveController, costs

SEEDS, COST = 8, costs.Tracking(costs.Quadratic(1, 0.01), [21.0], [0.53])


def beside_a_pi(rounds, controller, heat=lambda t, u: u, kp=0.1, ki=0.003, tracking=0.05):
    """A room under a slow PI. Gives each round's cost, action, PI action, and who was in charge."""
    random, x, integral, found = np.random.default_rng(0), np.full(SEEDS, 21.0), 0.53, []
    for t in range(rounds):
        integral = integral + ki * (21 - x)
        u = theirs = np.clip(integral + kp * (21 - x), 0, 1)
        leading = np.zeros(SEEDS)
        if controller is not None:
            u = controller(x, fallback=theirs).double().numpy()[:, 0]
            leading = controller.in_charge.numpy()
        integral = integral + leading * tracking * (u - theirs)
        x, before = 0.98 * x + 0.1 + 0.6 * heat(t, u) + random.normal(0, 0.05, SEEDS), x
        if controller is not None:
            controller.update(before, u, x, COST)
        found.append([(before - 21) ** 2, u, theirs, leading])
    return np.array(found).transpose(1, 0, 2)


def make(**options):
    return AdaptiveController(1, 1, limits=(0, 1), batch=SEEDS, seed=0, **options)


def test_takes_over_from_a_slow_pi_and_learns_the_plant_under_its_feedback():
    controller = make()
    paid, u, theirs, leading = beside_a_pi(400, controller)
    alone = beside_a_pi(400, None)[0]
    np.testing.assert_allclose(u[:2], theirs[:2], atol=1e-6)
    assert not leading[:12].any() and leading[200:].all()
    assert paid.mean() < 0.7 * alone.mean() and paid[200:].mean() < 0.3 * alone[200:].mean()
    errors = (controller.model()[1] - 0.6).abs()
    assert errors.median() < 0.05 and errors.max() < 0.12  # three of its standard errors


def test_never_takes_over_without_evidence():
    controller = make()
    leading = beside_a_pi(200, controller, lambda t, u: 0.53 + 0 * u)[3]
    assert leading.any(0).sum() <= 1
    assert sum(finding.code == "learning" for finding in controller.diagnose()) >= SEEDS - 1


@pytest.mark.filterwarnings("ignore:plant_changed")
def test_stays_in_charge_of_a_heater_that_becomes_four_times_as_strong():
    paid, _, _, leading = beside_a_pi(400, make(), lambda t, u: u + 3 * (u - 0.53) * (t > 300))
    assert leading[350:].all() and paid[350:].mean() < 1.5 * paid[250:300].mean()


@pytest.mark.filterwarnings("ignore::torchalqc.controllers.ControlWarning")
def test_a_dead_time_that_appears_is_learned_or_the_loop_handed_back():
    played = []

    def late(t, u):
        played.append(u)
        return played[-1 - 4 * (t > 300)]

    paid = beside_a_pi(600, make(), late)[0]
    assert paid[300:].max() < 2**2 and paid[460:].mean(0).max() < 0.3**2


@pytest.mark.slow
def test_a_fallback_that_really_does_better_keeps_the_loop():
    controller = make(estimator=believing(-1))
    tuning = {"kp": 0.5, "ki": 0.03, "tracking": 0.2}
    with pytest.warns(RuntimeWarning, match="worse_than_fallback"):
        paid, _, _, leading = beside_a_pi(550, controller, **tuning)
    assert leading[:250].any(0).all() and leading[250:].mean() < 0.3
    assert paid[250:].max() < 2**2  # what each new trial may cost, in °C²
    assert sum(finding.code == "worse_than_fallback" for finding in controller.diagnose()) == SEEDS


def test_only_a_copy_of_the_fallback_is_kept_and_a_bad_one_is_refused():
    controller, theirs = AdaptiveController(1, 1, seed=0), np.array([0.25])
    before = snapshot(controller)
    for bad, cause in ((np.nan, "finite"), ([1, 2], "shape")):
        with pytest.raises(ValueError, match=f"^fallback .*{cause}"):
            controller(1.0, fallback=bad)
    assert same_state(before, controller.state_dict())
    assert controller(1.0, fallback=theirs) == 0.25
    theirs[0] = 9
    changed = [v for key, v in controller.state_dict().items() if not torch.equal(v, before[key])]
    assert {each for value in changed for each in value.flatten().tolist()} == {0, 0.25, 1}
    assert controller(1.0) == 0
