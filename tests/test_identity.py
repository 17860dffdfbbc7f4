"""A sweep reruns a run whenever something that decides its result has changed."""

from types import SimpleNamespace

import pytest
import torch

from torchalqc import costs
from torchalqc.experiments.identity import particulars

PRICE, WEIGHTS, SETTINGS, CALLS = 1.0, [1.0, 2.0], SimpleNamespace(price=1.0), []
NETWORK, COST = torch.nn.Linear(2, 1), costs.Quadratic(1, 1)


def price(depth=0):
    return PRICE if depth else price(1)


class Priced:
    def __call__(self, x, u):
        return PRICE * u.sum(-1)


MAKERS = {
    "a nested function": (lambda system, seed: lambda x, u: PRICE * u, "PRICE", 2.0),
    "a helper": (lambda system, seed: costs.Quadratic(1, price()), "PRICE", 2.0),
    "a class": (lambda system, seed: Priced(), "PRICE", 2.0),
    "a list": (lambda system, seed: costs.Quadratic(WEIGHTS, 1), "WEIGHTS", [1.0, 3.0]),
    "settings": (
        lambda system, seed: SETTINGS.price * COST,
        "SETTINGS",
        SimpleNamespace(price=2.0),
    ),
    "a network": (lambda system, seed: lambda x, u: NETWORK(x), "NETWORK", torch.nn.Linear(2, 1)),
    "a cost": (lambda system, seed: COST, "COST", costs.Quadratic(1, 2)),
}


@pytest.mark.parametrize("name", MAKERS)
def test_a_changed_constant_is_seen_through(name, monkeypatch):
    maker, constant, value = MAKERS[name]
    before = particulars("", maker)
    assert particulars("", maker) == before
    monkeypatch.setitem(globals(), constant, value)
    assert particulars("", maker) != before


def test_a_record_of_its_own_calls_is_no_change():
    def counting(system, seed):
        CALLS.append(seed)
        return COST

    before = particulars("", counting)
    counting(None, 0)
    assert particulars("", counting) == before
