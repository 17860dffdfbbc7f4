"""A new episode for some plants. What was learned stays."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from . import blocks
from .plants import Past
from .state import Setup, State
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
    if action is None:
        return state._replace(plants=choose(chosen, fresh, plants))

    # The baseline plays the action where the plant has lately been. Before any round that is not
    # known, so a gain keeps the offset that it was given.
    lately = plants.aim[..., : sizes.dx]
    unseen = (options.has_gain & (state.clock == 0)).view(-1, 1, 1)
    offset = torch.where(unseen, plants.offset, action - lately @ options.gain.mT)
    in_force = pad(action, around_action)
    past = past._replace(signals=in_force, known=pad(torch.ones_like(action), around_action))
    fresh = fresh._replace(past=past, offset=offset, low=action, high=action)
    state = state._replace(plants=choose(chosen, fresh, plants))
    refolded = blocks.with_law(setup, state)
    return state._replace(law=choose(chosen.any(-1), refolded.law, state.law))
