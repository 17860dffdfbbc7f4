"""Where each expert's F takes the fitted plant when there is no noise.

There are two answers. An expert's own path follows the F that it had in each round, within the
limits, so its lag and its moves count in its loss. Its target is where the plant would be had
today's F always been played, as in the paper's surrogate. That is linear in F, and gives its step.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._linalg import apply, diagonal, invert_lower, invert_positive, root, spectral_radius
from ....nn.part import Members, Part
from ..common import REVIEW, Known, Setup, visible
from ..model import Model
from .design import Design

CONTEXT_LAGS = 64  # rounds of context followed one by one; the oldest stands for all before it


class Positions(NamedTuple):
    """One round of the noise-free plant."""

    own: Tensor  # (ξ, u) on each expert's path: (batch, experts, states + du)
    target: Tensor  # z: (batch, experts, dz)
    jacobian: Tensor  # of the target in vec(F): (batch, dz, du · features)
    contexts: Tensor  # less the reference, newest first
    clipping: Tensor | None  # what the limits have done to the target, in (ξ, u)


class Paths(Part):
    """ξ' = dynamics · (ξ, u) + push · f, u = gain · ξ + F f, for f = (1, context − reference)."""

    def __init__(self, setup: Setup, experts: int) -> None:
        super().__init__(setup.batch)
        self.dx, self.du, self.signals = dx, du, signals = setup.dx, setup.du, setup.context_dim
        self.dz, states, lags = setup.dz, setup.states, CONTEXT_LAGS if signals else 0
        dz, lasting = self.dz, states if setup.bins else 0
        self.states = self.keep("states", experts, states)
        self.clipped = self.keep("clipped", experts, states)  # what the limits do to the target
        self.gain = self.keep("gain", du, states)
        self.dynamics = self.keep("dynamics", states, states + du)
        self.push = self.keep("push", 1 + signals, states)  # a row for each feature
        self.drift = self.keep("drift", 1, dx)  # the noise's mean, which is counted in `push`
        # So is the permanent part of the real state, as it was at `anchor`.
        self.permanent = self.keep("permanent", lasting, lasting)
        self.anchor = self.keep("anchor", 1, lasting)
        self.stable = self.keep("stable", 1, 1, dtype=torch.bool)  # without any gain
        # With constant features, z settles at resting · f + steady · F f.
        self.resting = self.keep("resting", 1 + signals, dz)
        self.steady = self.keep("steady", dz, du)
        self.settled = self.keep("settled", states, dz)  # where a push settles
        self.counter = self.keep("counter", dz, du)  # the offset that best undoes a shift of z
        self.reference = self.keep("reference", signals)
        self.contexts = self.keep("contexts", lags, signals)
        self.response = self.keep("response", dz * (du + signals), lags)  # to offsets and context
        self.jacobians = self.keep("jacobians", REVIEW if signals else 1, dz, du * (1 + signals))

    def forward(self, F: Tensor, context: Tensor, known: Known) -> Positions:
        offsets, resting = F[..., 0], self.resting
        jacobian, contexts = self.steady, self.contexts
        if self.signals:
            latest = (context - self.reference).unsqueeze(1)
            offsets = offsets + apply(F[..., 1:], latest)
            contexts = torch.cat([latest, contexts[:, :-1]], 1)
            filtered = torch.bmm(self.response, contexts).unflatten(1, (self.dz, -1))
            resting = resting[:, :1] + diagonal(filtered[:, :, self.du :]).sum(-1).unsqueeze(1)
            jacobian = torch.cat([jacobian.unsqueeze(-1), filtered[:, :, : self.du]], -1).flatten(2)
        actions = torch.baddbmm(offsets, self.states, self.gain.mT)
        target, clipping = torch.baddbmm(resting, F.flatten(2), jacobian.mT), None
        if known.limited:
            # The target has its own cut. With that of the path, an expert would take the time that
            # a limited action needs to arrive for an error in F, and wind up.
            answer = torch.bmm(self.clipped, self.gain.mT)
            wanted = torch.stack([actions, target[..., -self.du :] + answer])
            cut = wanted.clamp(known.low.unsqueeze(1), known.high.unsqueeze(1)) - wanted
            cut = cut * self.stable  # an unstable model would never come back from a limit
            clipping = torch.cat([self.clipped, answer + cut[1]], -1)
            actions, target = actions + cut[0], target + visible(clipping, self.dz, self.du)
        own = torch.cat([self.states, actions], -1)
        return Positions(own, target, jacobian, contexts, clipping)

    def advance(self, now: Positions) -> None:
        push = self.push
        if self.signals:
            push = torch.baddbmm(push[:, :1], now.contexts[:, :1], push[:, 1:])
            self.contexts.copy_(now.contexts)
            self.jacobians.copy_(torch.cat([self.jacobians[:, 1:], now.jacobian.unsqueeze(1)], 1))
        torch.baddbmm(push, now.own, self.dynamics.mT, out=self.states)
        if now.clipping is not None:
            torch.bmm(now.clipping, self.dynamics.mT, out=self.clipped)

    def rest(self, F: Tensor, members: Members) -> Tensor:
        """Where each expert would settle, for each feature: (members, experts, features, dz).

        The drift is left out, and so is the answer to it, since it may be the old model's error.
        """
        resting, steady = self.resting[members].clone(), self.steady[members].mT
        shift = self.drift[members] @ self.settled[members, : self.dx]
        resting[:, :1] -= shift - shift @ self.counter[members] @ steady
        return resting.unsqueeze(1) + F.mT @ steady.unsqueeze(1)

    def follow_drift(self, drift: Tensor) -> Tensor:
        """Take up the noise's new mean. Returns the change of offset that answers it."""
        change = drift - self.drift
        shift = torch.bmm(change, self.settled[:, : self.dx])
        self.drift.copy_(drift)
        self.push[:, :1, : self.dx].add_(change)
        self.resting[:, :1].add_(shift)
        return torch.bmm(shift, self.counter).neg_()

    def follow_load(self, state: Tensor) -> None:
        """Take up the part of the real `state` that will last. The base gain answers it."""
        if self.anchor.numel():
            change = torch.bmm(state.unsqueeze(1) - self.anchor, self.permanent.mT)
            self.anchor.copy_(state.unsqueeze(1))
            self.push[:, :1].add_(change)
            self.resting[:, :1].baddbmm_(change, self.settled)

    def adopt(
        self,
        members: Tensor,
        model: Model,
        design: Design,
        responses: tuple[Tensor, Tensor],
        state: Tensor,
        drift: Tensor,
        rest: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """Take up a new model and gain.

        Returns each expert's F that settles nearest to its old `rest`, and the map from new offsets
        to old ones of the same cost.
        """
        loop, states = design.loop, state.shape[-1]
        point, context = model.point.tensor_split([states + self.du], -1)
        settled, steady = loop.steady_responses(self.dz)
        # The loop's matrix may have been shrunk. That is done about the operating point.
        dynamics = torch.cat([loop.matrix - loop.B @ loop.gain, loop.B], -1)
        push = model.drive.mT.clone()
        push[:, 0] += point[:, :states] - apply(dynamics, point)
        push[:, 0, : self.dx] += drift[:, 0]
        push[:, 0] += apply(model.drive[..., 1:], self.reference[members] - context)
        if self.anchor.numel():
            push[:, 0] += apply(loop.permanent, state - point[:, :states])
            self.permanent[members], self.anchor[members, 0] = loop.permanent, state
        resting, weights = push @ settled.mT, design.rest_weights
        curvature = steady.mT @ weights @ steady
        counter = weights @ steady @ invert_positive(curvature)
        F = ((rest - resting.unsqueeze(1)) @ counter.unsqueeze(1)).mT
        old = self.steady[members]
        old_curvature = old.mT @ weights @ old
        old_curvature = old_curvature.where(old.flatten(1).any(-1)[:, None, None], curvature)
        basis = invert_lower(root(old_curvature)).mT @ root(curvature).mT

        self.gain[members], self.dynamics[members] = loop.gain, dynamics
        self.push[members], self.drift[members] = push, drift
        self.stable[members, 0, 0] = spectral_radius(dynamics[..., :states]) < 1
        self.resting[members], self.steady[members] = resting, steady
        self.settled[members], self.counter[members] = settled.mT, counter
        if self.signals:
            to_noise, to_action = (response[:, :CONTEXT_LAGS] for response in responses)
            later = pad(to_noise[:, :-1], (0, 0, 0, 0, 1, 0))
            response = torch.cat([to_action, later @ push[:, 1:].mT.unsqueeze(1)], -1)
            response[:, -1] += torch.cat([steady, resting[:, 1:].mT], -1) - response.sum(1)
            self.response[members] = response.flatten(2).mT
        else:
            self.jacobians[members] = steady.unsqueeze(1)
        return F, basis
