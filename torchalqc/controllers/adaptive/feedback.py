"""What has been learned, as a plain feedback u = K x for a plant whose whole state is measured."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._linalg import diagonal
from . import epochs, state_space
from .setup import Setup
from .state import State

SWEEPS = 2  # on the prior, which may have been tuned for a model with lags


class StateFeedback(NamedTuple):
    """Each leads with (learners,). All but `designed` mean nothing until that is true."""

    designed: Tensor  # ()
    A: Tensor
    B: Tensor
    noise: Tensor  # (dx, dx): its covariance
    hessian: Tensor  # (dz, dz): of the cost
    information: Tensor  # (du,): about each action's effect, as a sum of squared probes
    gain: Tensor  # (du, dx): the cautious Riccati gain if that is assured to beat K0, or else K0
    doubt: Tensor  # (): what error in the fit adds to that design's cost, as a share of it


def state_feedback(setup: Setup, state: State) -> StateFeedback:
    sizes, dx = setup.sizes, setup.sizes.dx
    fit = epochs.fitted(setup, state, SWEEPS, torch.zeros_like(state.fit.order))[0]
    # A gain of zero is a K0 too, which the design has to beat.
    gain = state.options.gain
    options = state.options._replace(gain=torch.where(gain == 0, torch.finfo().tiny, gain))
    certain = state.exploration.certain
    exploration = state.exploration._replace(shown=torch.ones_like(certain))
    state = state._replace(fit=fit, options=options, exploration=exploration)
    design = epochs.redesign(setup, state).design
    error = design.sensitivity.unsqueeze(-1) / (diagonal(design.stiffness) * design.information)
    # Error in the fit makes the design seem better by as much as it really makes it worse.
    better = (certain & (design.saving > error.sum(-1))).view(-1, 1, 1)
    A, B = state_space.dynamics(sizes, fit, 0)
    return StateFeedback(
        designed=fit.sound & design.sound,
        A=A,
        B=B,
        noise=fit.noise,
        hessian=design.hessian,
        information=design.information,
        gain=torch.where(better, design.gain[..., :dx], gain),
        doubt=torch.where(certain, error.sum(-1) / design.price, torch.inf),
    )
