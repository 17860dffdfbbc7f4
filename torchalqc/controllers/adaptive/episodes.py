"""A new episode for some plants. What was learned stays."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._linalg import largest
from ..learner import LARGEST_INPUT
from . import blocks
from .plants import Past
from .sensors import cleared
from .setup import Setup
from .state import State
from .trees import choose


def begin(setup: Setup, state: State, chosen: Tensor, action: Tensor | None) -> State:
    """The `chosen` plants start as if from rest, with `action` in force, or else their last one.

    Both lead with (learners, copies).
    """
    sizes, plants, options = setup.sizes, state.plants, state.options
    around_action = (sizes.dx, sizes.dc)
    known = pad(plants.past.known[..., sizes.dx : sizes.dz], around_action)
    past = Past(plants.past.signals, known, torch.zeros_like(plants.past.changes))
    fresh = plants._replace(past=past, noise=torch.zeros_like(plants.noise))
    plan = state.plan._replace(active=state.plan.active & ~chosen)
    state = state._replace(sensors=choose(chosen, cleared(state.sensors), state.sensors), plan=plan)
    if action is None:
        return state._replace(plants=choose(chosen, fresh, plants))

    # The baseline plays the action where the plant has lately been. Before any round that is not
    # known, so a gain keeps the offset that it was given.
    lately = plants.aim[..., : sizes.dx]
    unseen = (options.has_gain & (state.clock == 0)).view(-1, 1, 1) & (options.initial_action != 0)
    offset = torch.where(unseen, plants.offset, action - lately @ options.gain.mT)
    in_force = pad(action, around_action)
    past = past._replace(signals=in_force, known=pad(torch.ones_like(action), around_action))
    fresh = fresh._replace(past=past, offset=offset, low=action, high=action)
    state = state._replace(plants=choose(chosen, fresh, plants))
    refolded = blocks.with_law(setup, state)
    return state._replace(law=choose(chosen.any(-1), refolded.law, state.law))


def offer(setup: Setup, state: State, fallback: Tensor, restarting: bool) -> State:
    """Keep this round's `fallback`. Where a plant is `restarting`, that has had the loop."""
    offered = largest(fallback).unsqueeze(-1) < LARGEST_INPUT
    fallback = torch.where(offered, fallback.clamp(setup.low, setup.high), 0.0)
    plants = state.plants._replace(fallback=fallback, offered=offered.double())
    if not restarting:
        return state._replace(plants=plants)
    past, sizes = plants.past, setup.sizes
    chosen = offered & (past.known[..., :1] == 0) & (plants.low < plants.high)
    resumed = chosen & (state.clock > 0).view(-1, 1, 1)  # or `initial_action` is in force
    in_force = torch.where(chosen, pad(fallback, (sizes.dx, sizes.dc)), past.signals)
    plants = plants._replace(
        past=past._replace(signals=in_force),
        low=torch.where(resumed, fallback, plants.low),
        high=torch.where(resumed, fallback, plants.high),
    )
    return state._replace(plants=plants)
