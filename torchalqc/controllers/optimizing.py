"""Lets the user's `torch.optim` optimiser step the stacked experts."""

import copy
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ..nn import ExpertBank
from .base import Controller
from .checkpoints import CheckpointError, require_numbers

MakeOptimizer = Callable[[Iterable[nn.Parameter]], torch.optim.Optimizer]
PREFIX = "_optimizer."  # of its state's keys in a checkpoint


class ExpertOptimizer:
    """An optimiser of one parameter, M, whose first axis is the batch."""

    def __init__(self, make: MakeOptimizer, M: nn.Parameter) -> None:
        example = "such as lambda parameters: torch.optim.Adam(parameters, lr=0.01)"
        if not callable(make):
            raise TypeError(f"optimizer must be a function of the parameters, {example}")
        M.requires_grad_()
        self._optimizer = make([M])
        if not isinstance(self._optimizer, torch.optim.Optimizer):
            raise TypeError(f"optimizer must return a torch.optim optimiser, {example}")
        if [id(each) for group in self._optimizer.param_groups for each in group["params"]] != [
            id(M)
        ]:
            raise ValueError(
                "optimizer must optimise the parameters that it is given, and no others"
            )
        if isinstance(self._optimizer, torch.optim.LBFGS):
            raise ValueError("optimizer must not need a closure, since a round's cost is read once")
        self._first_state = copy.deepcopy(self.state())  # for a checkpoint that has none

    @property
    def _parameter(self) -> nn.Parameter:
        return self._optimizer.param_groups[0]["params"][0]

    def step(self, stepping: Tensor) -> None:
        """Step along M's `.grad`. The members that are not `stepping` keep their M and state."""
        M = self._parameter
        with torch.inference_mode(False), torch.no_grad():
            held = [each for each in (M, *self.state().values()) if each.shape == M.shape]
            before, chosen = [each.clone() for each in held], stepping.view(-1, 1, 1, 1, 1)
            M.grad = None if M.grad is None else M.grad.where(chosen, 0.0)
            self._optimizer.step()
            for now, then in zip(held, before, strict=True):
                now.copy_(now.where(chosen, then))

    def state(self) -> dict[str, Tensor]:
        own = self._optimizer.state.get(self._parameter, {})
        return {PREFIX + name: value for name, value in own.items() if isinstance(value, Tensor)}

    def state_of_members(self) -> list[Tensor]:
        return [each for each in self.state().values() if each.shape == self._parameter.shape]

    def vet(self, saved: Mapping[str, Any]) -> None:
        """Raise unless the `saved` state is one that this optimiser could have."""
        M = self._parameter
        for key, value in saved.items():
            if not isinstance(value, Tensor):
                raise CheckpointError(f"the checkpoint's {key} must be a tensor")
            require_numbers(key, value)
        trial = nn.Parameter(torch.zeros_like(M))
        trial.grad = torch.zeros_like(M)
        try:  # a step of a copy, since optimisers do not say what state they need
            twin = copy.copy(self)
            twin._optimizer = copy.deepcopy(self._optimizer)
            twin.follow(trial, saved)
            twin._optimizer.step()
        except (KeyError, RuntimeError) as error:
            raise CheckpointError(
                f"the checkpoint's optimiser is not a {type(self._optimizer).__name__} of these "
                f"experts: {error!r}"
            ) from error

    @torch.inference_mode(False)
    def follow(self, M: nn.Parameter, state: Mapping[str, Tensor] | None = None) -> None:
        """Optimise `M`, wherever it now is, with this `state` or else the present one."""
        state = self.state() if state is None else state or self._first_state
        self._optimizer.state.pop(self._parameter, None)
        self._optimizer.param_groups[0]["params"] = [M]
        own = {key.removeprefix(PREFIX): value.clone() for key, value in state.items()}
        groups = self._optimizer.state_dict()["param_groups"]
        self._optimizer.load_state_dict({"state": {0: own} if own else {}, "param_groups": groups})


class WithOptimizer(Controller):
    """Keeps any optimiser of `bank.M` in step with moves, checkpoints and skipped rounds."""

    bank: ExpertBank
    _optimizer: ExpertOptimizer | None = None

    def _refresh(self) -> None:
        super()._refresh()
        if self._optimizer is not None:
            self._optimizer.follow(self.bank.M)

    def _freeze(self) -> None:
        super()._freeze()
        self.bank.M.requires_grad_(self._optimizer is not None)

    def _save_to_state_dict(self, *arguments: Any) -> None:
        super()._save_to_state_dict(*arguments)
        destination, prefix = arguments[:2]
        destination |= {prefix + key: value for key, value in self._optimizer_state().items()}

    def _optimizer_state(self) -> dict[str, Tensor]:
        return {} if self._optimizer is None else self._optimizer.state()

    def _vetted(self, saved: Mapping[str, Any], strict: bool) -> dict[str, Any]:
        """An optimiser has no state until its first step, so its keys need not be the same."""
        theirs = {key: value for key, value in saved.items() if key.startswith(PREFIX)}
        rest = {key: value for key, value in saved.items() if key not in theirs}
        current = super()._vetted(rest | self._optimizer_state(), strict)
        current = {key: value for key, value in current.items() if not key.startswith(PREFIX)}
        if self._optimizer is None and theirs and strict:
            raise CheckpointError(
                "the checkpoint has an optimiser's state: pass the same optimizer"
            )
        if self._optimizer is not None and theirs:
            self._optimizer.vet(theirs)
        return current | theirs

    def _before_load(self, saved: dict[str, Any]) -> None:
        theirs = {key: saved.pop(key) for key in list(saved) if key.startswith(PREFIX)}
        super()._before_load(saved)
        if self._optimizer is not None and "bank.M" in saved:
            self._optimizer.follow(self.bank.M, theirs)

    def _state_of_members(self) -> list[Tensor]:
        own = [] if self._optimizer is None else self._optimizer.state_of_members()
        return super()._state_of_members() + own
