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
SETTING = PREFIX + "settings."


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
        self._first_state = copy.deepcopy(self._tensors())  # for a checkpoint that has none
        self._first_settings = self._settings()

    @property
    def _parameter(self) -> nn.Parameter:
        return self._optimizer.param_groups[0]["params"][0]

    def step(self, gradient: Tensor, stepping: Tensor) -> None:
        """The members that are not `stepping` keep their M and state.

        M has a `.grad` only meanwhile, so that no other optimiser can step it.
        """
        M = self._parameter
        with torch.inference_mode(False), torch.no_grad():
            held = [M, *self.state_of_members()]
            before, chosen = [each.clone() for each in held], stepping.view(-1, 1, 1, 1, 1)
            M.grad = gradient.where(chosen, 0.0)
            try:
                self._optimizer.step()
            finally:
                M.grad = None
            for now, then in zip(held, before, strict=True):
                now.copy_(now.where(chosen, then))

    def _tensors(self) -> dict[str, Tensor]:
        own = self._optimizer.state.get(self._parameter, {})
        return {PREFIX + name: value for name, value in own.items() if isinstance(value, Tensor)}

    def state(self) -> dict[str, Tensor]:
        """With the settings that a scheduler may have changed since the optimiser was made."""
        group = self._optimizer.param_groups[0]
        changed = {
            SETTING + name: torch.tensor(value, dtype=torch.float64, device="cpu")
            for name, value in self._settings().items()
            if value != self._first_settings.get(name) or (name == "lr" and "initial_lr" in group)
        }
        return self._tensors() | changed

    def _settings(self) -> dict[str, Any]:
        def plain(value: Any) -> Any:
            return value.item() if isinstance(value, Tensor) else value

        group = {name: plain(value) for name, value in self._optimizer.param_groups[0].items()}
        return {name: value for name, value in group.items() if isinstance(value, float | tuple)}

    def state_of_members(self) -> list[Tensor]:
        """That which has M's axes, or is reduced over some of them, as Adafactor's is."""
        return [each for each in self._tensors().values() if each.ndim == self._parameter.ndim]

    def vet(self, saved: Mapping[str, Any]) -> None:
        """Raise unless the `saved` state is one that this optimiser could have."""
        for key, value in saved.items():
            if not isinstance(value, Tensor):
                raise CheckpointError(f"the checkpoint's {key} must be a tensor")
            require_numbers(key, value)
        name, theirs = type(self._optimizer).__name__, _without_settings(saved)
        try:
            stepped = self._stepped_copy(theirs).keys()
            expected = self._stepped_copy({}).keys()
        except (KeyError, RuntimeError) as error:
            raise CheckpointError(
                f"the checkpoint's optimiser is not a {name} of these experts: {error!r}"
            ) from error
        if stepped != expected:
            raise CheckpointError(
                f"the checkpoint's optimiser is not a {name}: it has {sorted(stepped - expected)}"
            )

    def _stepped_copy(self, state: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The state after a step from this one, since optimisers do not say what they need."""
        trial = nn.Parameter(torch.zeros_like(self._parameter))
        trial.grad = torch.zeros_like(trial)
        twin = copy.copy(self)
        twin._optimizer = copy.deepcopy(self._optimizer)
        twin.follow(trial, state)
        twin._optimizer.step()
        return twin._tensors()

    @torch.inference_mode(False)
    def follow(self, M: nn.Parameter, state: Mapping[str, Tensor] | None = None) -> None:
        """Optimise `M`, wherever it now is, with this `state` or else the present one."""
        if state is None and M.shape == self._parameter.shape:
            state = self._tensors()
        tensors = _without_settings(state or {}) or {
            key: value.flatten()[0].expand_as(M) if value.ndim == M.ndim else value
            for key, value in self._first_state.items()
        }
        self._optimizer.state.pop(self._parameter, None)
        self._optimizer.param_groups[0]["params"] = [M]
        layout = torch.contiguous_format
        own = {k.removeprefix(PREFIX): v.clone(memory_format=layout) for k, v in tensors.items()}
        groups = self._optimizer.state_dict()["param_groups"]
        for key, value in (state or {}).items():
            if key.startswith(SETTING):
                groups[0][key.removeprefix(SETTING)] = (
                    tuple(value.tolist()) if value.ndim else value.item()
                )
        self._optimizer.load_state_dict({"state": {0: own} if own else {}, "param_groups": groups})


def _without_settings(state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {key: value for key, value in state.items() if not key.startswith(SETTING)}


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

    def _own_state(self) -> dict[str, Any]:
        return {k: v for k, v in super()._own_state().items() if not k.startswith(PREFIX)}

    def vet_checkpoint(self, saved: Mapping[str, Any], strict: bool) -> dict[str, Any]:
        """An optimiser has no state until its first step, so its keys need not be the same."""
        theirs = {key: value for key, value in saved.items() if key.startswith(PREFIX)}
        rest = {key: value for key, value in saved.items() if key not in theirs}
        current = super().vet_checkpoint(rest, strict)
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
