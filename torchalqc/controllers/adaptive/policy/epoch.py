"""What the experts are given at the start of an epoch: their noise, their bonus, their widths."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ...._linalg import diagonal, root
from ..common import at_rest
from ..model import Model
from .design import Design

# Noise is taken to be at least these shares of itself and of its state's variance, in every
# direction. A state with no noise would otherwise invite taps that amplify model error.
NOISE_FLOOR, STATE_FLOOR = 1e-3, 1e-6
# A covariance from few rounds is nearly singular by chance, so the first share grows by this many
# times its side over those rounds.
FEW_ROUNDS = 2.0
# The cost is read over at least these shares of a state's and an action's typical size. The
# action's is wider, or a kink at rest would look so stiff that the action was never tried.
STATE_WIDTH, ACTION_WIDTH = 0.02, 0.4


def simulated_noise_root(model: Model, design: Design) -> Tensor:
    """The lower Cholesky factor of the noise on which the experts are charged."""
    noise = model.noise_root @ model.noise_root.mT
    states = diagonal(design.loop.covariance)[:, : noise.shape[-1]]
    few = FEW_ROUNDS * noise.shape[-1] / model.residual_weights.sum(-1, keepdim=True)
    floor = (NOISE_FLOOR + few) * diagonal(noise) + STATE_FLOOR * states
    return root(noise + floor.diag_embed())


def bonus(model: Model, design: Design, noise_root: Tensor, draws: Tensor) -> Tensor:
    """The paper's bonus: for each expert, a random signed entry of V^−½ · (noise → action).

    It is sized by what a unit of model error costs. `draws` are standard normal, of shape
    (members, experts, du + dx), and the result is a reward on one tap: (members, experts, du, dx).
    """
    du, dx = design.loop.gain.shape[1], noise_root.shape[-1]
    action = normalize(draws[..., :du], dim=-1) @ root(model.action_error).mT
    noise = normalize(draws[..., du:], dim=-1) @ noise_root.mT
    size = torch.linalg.matrix_norm(noise_root.mT @ design.loop.value[:, :dx, :dx] @ noise_root) / 2
    return size.view(-1, 1, 1, 1) * action.unsqueeze(-1) * noise.unsqueeze(-2)


def reading_width(model: Model, design: Design, covariance: Tensor, room: Tensor) -> Tensor:
    """Over how much of z to read the cost: its deviation, with floors for little noise."""
    dx, du, dz = model.noise_root.shape[-1], room.shape[-1], covariance.shape[-1]
    # An action is useful at the size that may show above the noise, unless it costs a round sooner.
    effect = (design.loop.B[:, :dx] / model.noise_root.norm(dim=-1, keepdim=True)).norm(dim=1)
    showing = 1 / effect.hypot(diagonal(model.action_error).sqrt())
    cost = design.prospect.cost
    affordable = (cost[:, None] / diagonal(design.weights)[:, -du:]).sqrt()
    action = showing.minimum(affordable).minimum(room).maximum(model.scale[:, -du:])
    floor = torch.cat([STATE_WIDTH * model.scale[:, :dx], ACTION_WIDTH * action], -1)
    floor = at_rest(floor, dz, du).maximum(STATE_WIDTH * model.std[:, :dz])
    return diagonal(covariance).sqrt().maximum(floor)
