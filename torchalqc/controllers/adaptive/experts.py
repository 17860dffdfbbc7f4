"""The paper's experts: each adds Σ M[h] ê[t−h] to the move, and has a target of its own.

They differ in how fast they forget the costs. Each is charged on a simulated path of its own, so
one that chases a moving target pays for being late, and BFPL* picks the one to play.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from ..._linalg import TINY, diagonal, inner
from ...nn.selectors import TrackingBFPL
from .. import selecting
from .design import REACH, Design
from .model import Fit
from .rows import Rows
from .sizes import BLOCK, Sizes
from .trees import on_members

RANGE_DECAY = 0.9  # for each block, of the range by which BFPL*'s losses are divided
NEGLIGIBLE = 0.05  # of the cost of the noise: the least that range, so that ties do not add up
# The share of that cost which the slowest expert is charged beyond the quickest. While the cost
# stands still they tie, and then the one to play is the one that would answer a change at once.
HANDICAP = 0.02
# A block counts as this many rounds of BFPL* with the same losses. More would switch sooner after a
# change, and would also let one lucky block of an adversary's decide.
WEIGHT = 3.0
DAMPING = 0.1  # the share of the design's Hessian in an expert's, so that a flat cost has a best M
SAME_COST = 1e-4  # the share by which a Hessian must differ from the design's, to call for an M
BONUS_SHARE = 0.05  # the most that chasing the bonus may add to the cost of a round's noise
BONUS = 0.1  # its weight, over the cost of a round's noise, when `optimism` is 1


class Experts(NamedTuple):
    """Each leads with (learners,)."""

    slopes: Tensor  # (experts, dz): each one's average of the cost's slope at the aim
    hessians: Tensor  # (experts, dz, dz): and of its Hessian
    M: Tensor  # (experts, memory, du, dx)
    bonus: Tensor  # (experts, du, dx): what optimism adds to M[0]
    rates: Tensor  # (experts, 1): at which the slopes follow the readings
    moves: Tensor  # (experts, REACH + BLOCK, du): toward its target, the newest first
    losses: Tensor  # (experts,): in each round of the last block, beyond the least
    scaled: Tensor  # (experts,): the same for the selector, from 0 to 1
    loss_range: Tensor  # (1,)
    leader: Tensor  # (): the one that plays
    selector: dict[str, Tensor]  # the state of BFPL*


def new_experts(sizes: Sizes, like: Tensor, seed: int) -> Experts:
    def zeros(*shape: int) -> Tensor:
        return like.new_zeros(sizes.learners, sizes.experts, *shape)

    selector = TrackingBFPL(sizes.experts, seed=seed, batch=sizes.learners)
    return Experts(
        M=zeros(sizes.memory, sizes.du, sizes.dx),
        bonus=zeros(sizes.du, sizes.dx),
        slopes=zeros(sizes.dz),
        hessians=zeros(sizes.dz, sizes.dz),
        rates=zeros(1) + 1,
        moves=zeros(REACH + BLOCK, sizes.du),
        losses=zeros(),
        scaled=zeros(),
        loss_range=zeros()[:, :1],
        leader=selector.leader,
        selector=dict(selector.state_dict()),
    )


def differs(design: Design, hessians: Tensor) -> Tensor:
    """Whether any of each learner's `hessians` is not the one that its design is for."""
    scale = diagonal(design.hessian).sqrt()[:, None, None]
    excess = (hessians - design.hessian.unsqueeze(1)).abs()
    return (excess > SAME_COST * scale * scale.mT).flatten(1).any(-1) & (design.price > 0)


def quadratic_forms(sizes: Sizes, design: Design, hessians: Tensor) -> tuple[Tensor, Tensor]:
    """T and C, such that adding M to the gain costs tr((Mᵀ T M + 2 Mᵀ C) Σ) under each Hessian.

    Here M is stacked as (memory · du, dx), and Σ is the noise. Under the design's own Hessian the
    gain is taken to be the best, so that M never undoes the caution in it.
    """
    du, dz, memory = sizes.du, sizes.dz, sizes.memory
    learners, count = hessians.shape[:2]
    excess = (hessians - design.hessian.unsqueeze(1)) / 2
    to_move = design.responses[..., :du].permute(0, 3, 1, 2).reshape(learners, 1, -1, dz)
    weighted = (to_move @ excess).view(learners, count * du, REACH * dz)
    later = design.responses.flatten(1, 2)
    by_delay = [weighted[..., : (REACH - h) * dz].bmm(later[:, h * dz :]) for h in range(memory)]
    by_delay = torch.stack(by_delay, 1).unflatten(2, (count, du)).transpose(1, 2)

    # T is block Toeplitz, since it depends only on the delay between two taps.
    own = by_delay[..., :du]
    first = own[:, :, :1] + design.stiffness[:, None, None]
    blocks = torch.cat([own[:, :, 1:].mT.flip(2), first, own[:, :, 1:]], 2)
    toeplitz = blocks.unfold(2, memory, 1).flip(-1).mT.flatten(-2).flatten(2, 3)
    return toeplitz, by_delay[..., du:].flatten(2, 3)


def best_policies(sizes: Sizes, experts: Experts, design: Design) -> Tensor:
    """Each expert's best M for its own Hessian, plus its bonus."""

    def with_best(M: Tensor, design: Design, hessians: Tensor) -> Tensor:
        hessians = hessians.lerp(design.hessian.unsqueeze(1), DAMPING)
        quadratic, linear = quadratic_forms(sizes, design, hessians)
        factor, failed = torch.linalg.cholesky_ex(quadratic)
        best = torch.where(failed[..., None, None] > 0, 0.0, -torch.cholesky_solve(linear, factor))
        return (M + best.unflatten(2, (sizes.memory, sizes.du))).nan_to_num(0, 0, 0)

    M = pad(experts.bonus.unsqueeze(2), (0, 0, 0, 0, 0, sizes.memory - 1))
    return on_members(differs(design, experts.hessians), with_best, M, design, experts.hessians)


def bonuses(design: Design, noise: Tensor, optimism: Tensor, draws: Tensor) -> Tensor:
    """What each expert adds to M[0] for the paper's bonus, a signed entry of V^−½ P(M) Σ^½.

    `draws` pick the entry: they are standard normal, of shape (learners, experts, du + dx). The
    bonus is weighed by the cost of a round's noise, and M goes as far as its stiffness lets it.
    """
    du = design.stiffness.shape[-1]
    stiffness, price = diagonal(design.stiffness), design.price.unsqueeze(-1)
    move = BONUS * optimism.unsqueeze(-1) * price / (stiffness * design.information.sqrt())
    move = move.minimum((BONUS_SHARE * price / stiffness).sqrt())
    actions = normalize(draws[..., :du], dim=-1) * move.unsqueeze(1)
    noises = normalize(draws[..., du:], dim=-1) * diagonal(noise).rsqrt().unsqueeze(1)
    return (actions.unsqueeze(-1) * noises.unsqueeze(-2)).nan_to_num(0, 0, 0)


def noise_losses(
    sizes: Sizes, experts: Experts, design: Design, hessian: Tensor, noise: Tensor
) -> Tensor:
    """What each expert's M adds to the cost of a round's noise under this Hessian."""

    def in_full(_: Tensor, M: Tensor, design: Design, hessians: Tensor, noise: Tensor) -> Tensor:
        (quadratic, linear), M = quadratic_forms(sizes, design, hessians), M.flatten(2, 3)
        return inner(quadratic @ M + 2 * linear, M @ noise.unsqueeze(1))

    M, hessians = experts.M, hessian.unsqueeze(1)
    scattered = torch.bmm(M.flatten(1, 3), noise).view_as(M)
    as_designed = (design.stiffness[:, None, None] @ M * scattered).sum((2, 3, 4))
    return on_members(differs(design, hessians), in_full, as_designed, M, design, hessians, noise)


def recent_moves(experts: Experts, design: Design, slopes: Tensor, rounds: Tensor) -> Tensor:
    """The experts' `moves`, after a block of so many `rounds` in which they had these `slopes`.

    A move counts from that of the slowest expert, so that where the aim lies does not matter.
    """
    dz, kept = slopes.shape[-1], experts.moves.shape[2]
    new = (slopes - slopes[:, :1]) @ design.answer[:, None, :, :dz].mT
    age = torch.arange(kept, device=slopes.device).unsqueeze(-1)
    rounds = rounds.long().unsqueeze(-1)
    place = torch.where(age < rounds, age, age - rounds + new.shape[2])
    return torch.cat([new, experts.moves], 2).gather(2, place.expand_as(experts.moves))


def path_losses(
    moves: Tensor, design: Design, hessian: Tensor, slopes: Tensor, move_weight: Tensor
) -> Tensor:
    """What each expert's target costs in each round, on the path that its own `moves` lead to.

    `slopes` are the cost's on the slowest expert's path: (learners, rounds, dz), the newest first.
    """
    rounds, du = slopes.shape[1], moves.shape[-1]
    to_move = design.responses[..., :du]
    tail = design.settling[..., :du] - to_move[:, :-1].sum(1)  # all that would come later
    to_move = torch.cat([to_move[:, :-1], tail.unsqueeze(1)], 1).mT.flatten(1, 2)
    windows = moves.flatten(2).unfold(2, REACH * du, du)[:, :, : rounds + 1]
    path = torch.bmm(windows.flatten(1, 2), to_move).unflatten(1, (-1, rounds + 1))
    z, changes = path[:, :, :-1], path[..., -du:].diff(dim=2)
    stage = (z * (z @ hessian.unsqueeze(1) / 2 + slopes.unsqueeze(1))).sum(-1)
    return stage + (changes.square() * move_weight.unsqueeze(1)).sum(-1)


def charge(
    sizes: Sizes,
    rule: TrackingBFPL,
    experts: Experts,
    design: Design,
    fit: Fit,
    move_weight: Tensor,
    rows: Rows,
    played: Tensor,
    hessian: Tensor,
) -> Experts:
    """Tell BFPL* what each expert would have paid in a block, whose mean Hessian this is.

    `played` are the experts' slopes in its rounds: (learners, experts, rounds, dz).
    """
    losses = rows.length[:, 0] * noise_losses(sizes, experts, design, hessian, fit.noise)
    moves = recent_moves(experts, design, played, rows.length)
    if moves.any():  # costs that are known ahead give every expert the same target
        slopes = rows.slope
        if sizes.dc:  # the gain answers the context, whichever expert plays
            context = (rows.signals - rows.counted * fit.centre.unsqueeze(1))[..., sizes.dz :]
            slopes = slopes - context @ design.coupling.mT.unsqueeze(1)
        present = rows.counted.sum(1)
        slopes = slopes.sum(1) / present.clamp(min=1) - played[:, 0]
        on_paths = path_losses(moves, design, hessian, slopes, move_weight)
        losses = losses + (on_paths * (present.mT > 0)).sum(-1)
    slowness = torch.linspace(1, 0, sizes.experts, dtype=losses.dtype, device=losses.device)
    handicap = HANDICAP * rows.length[:, 0] * design.price.unsqueeze(-1)
    losses = (losses + handicap * slowness).nan_to_num(0, 0, 0)

    # BFPL* needs each round's losses to span at most 1.
    rounds, losses = rows.length[:, 0], losses - losses.amin(-1, keepdim=True)
    loss_range = (RANGE_DECAY * experts.loss_range).maximum(losses.amax(-1, keepdim=True))
    loss_range = loss_range.maximum(NEGLIGIBLE * rounds * design.price.unsqueeze(-1))
    scaled = losses / (loss_range + TINY)
    return selected(
        rule,
        experts._replace(moves=moves, losses=losses / rounds, scaled=scaled, loss_range=loss_range),
    )


def selected(rule: TrackingBFPL, experts: Experts) -> Experts:
    """After BFPL*'s step on the last block's losses."""
    selector = rule._stepped(experts.selector, WEIGHT * experts.scaled)
    return experts._replace(leader=selector["leader"], selector=selector)


def chosen_by(selector: Any, experts: Experts, due: Tensor) -> Experts:
    """With the leaders that the user's `selector` picks. Those not `due` give it equal losses."""
    selecting.update(selector, torch.where(due.unsqueeze(-1), experts.scaled, 0.0))
    active = selecting.active(selector, len(due), experts.scaled.shape[-1], due.device)
    return experts._replace(leader=torch.where(due, active, experts.leader))
