"""What every learner shares: input checks, all-or-nothing rounds, dtypes and checkpoints."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from .._checks import integer, real_tensor, require_finite, with_unit_axes
from .._gradients import BAD_GRADIENT, GRADIENT_ADVICE, Scrutiny, internal
from .._linalg import largest
from .._warnings import warn
from ..nn.part import Part
from ..nn.streams import resolve_seed

FORMAT = 2
LARGEST_INPUT = 1e100  # squares of the data are summed in float64


class Record(NamedTuple):
    """One round. Each field is a tensor: a scalar, or with `batch` of shape (batch,)."""

    cost: Tensor  # what the round cost
    active_expert: Tensor  # the expert that plays next
    switched: Tensor  # the selector changed expert, other than by starting a new epoch
    new_epoch: Tensor  # the model was refitted
    fell_back: Tensor  # the controller distrusts its model and plays the given gain
    skipped: Tensor  # the member's input was not finite, and it was left unchanged


class Outcome(NamedTuple):
    """A learner's share of a record. What it leaves out is zero or false."""

    active_expert: Tensor | None = None
    switched: Tensor | None = None
    new_epoch: Tensor | None = None
    fell_back: Tensor | None = None


class Assessment(NamedTuple):
    """What a learner made of a round before changing anything."""

    values: Tensor  # (points, batch): the real cost first, then the simulated ones
    questions: dict[str, Tensor]  # (batch,) each; `commit` is told which hold for any member
    commit: Callable[[dict[str, bool]], Outcome]
    suspect: Tensor | None = None  # whose round needs a careful look


class Learner(Part):
    """A round has two halves: `assess` calls the cost and may fail, `commit` changes state.

    Between them is the round's one read from the device. Every saved tensor of a submodule leads
    with the batch axis, which is how a member with bad input is put back as it was.
    """

    format: Tensor
    dimensions: Tensor

    def __init__(
        self,
        dimensions: Mapping[str, int],
        batch: int | None,
        seed: int | None,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__(1 if batch is None else integer("batch", batch))
        self.batched, self._seed = batch is not None, resolve_seed(seed)
        self.dtype = torch.get_default_dtype() if dtype is None else dtype
        if not isinstance(self.dtype, torch.dtype) or not self.dtype.is_floating_point:
            raise TypeError(f"dtype must be a floating-point torch dtype, got {dtype!r}")
        self._scrutiny, self._told_of_gradient = Scrutiny(), False
        self._dimensions = {**dimensions, "batch": self.batch}
        self._settings: dict[str, Any] = {**self._dimensions, "seed": self._seed}
        self.register_buffer("format", torch.tensor(FORMAT, device="cpu"))
        sizes = torch.tensor(list(self._dimensions.values()), device="cpu")
        self.register_buffer("dimensions", sizes)
        self.register_load_state_dict_post_hook(_freeze_after_load)

    @property
    def device(self) -> torch.device:
        return self.format.device

    def settings(self) -> dict[str, Any]:
        """The arguments that this learner was built with, for logs."""
        return {"controller": type(self).__name__, **self._settings, "dtype": str(self.dtype)}

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={size}" for name, size in self._dimensions.items())

    def _place(self, device: torch.device | str | None) -> None:
        """The last step of every constructor."""
        self.requires_grad_(False)
        self.to(torch.get_default_device() if device is None else device)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self.dtype = fn(torch.empty(0, dtype=self.dtype, device=self.device)).dtype
        return super()._apply(fn, recurse)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        # Torch copies whatever fits before it complains, so everything is checked first.
        saved = {k.removeprefix(prefix): v for k, v in state_dict.items() if k.startswith(prefix)}
        strict_parent_will_report = prefix and not saved
        if not strict_parent_will_report:
            current = self._in_current_format(saved)
            self._check_checkpoint(current)
            for key in saved:  # in torch's own copy, from which it goes on to fill the submodules
                del state_dict[prefix + key]
            state_dict |= {prefix + key: value for key, value in current.items()}
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def _in_current_format(self, saved: Mapping[str, Any]) -> Mapping[str, Any]:
        name = type(self).__name__
        if "format" not in saved:
            raise CheckpointError(f"the checkpoint has no format number: it is not from {name}")
        if not 1 <= int(saved["format"]) <= FORMAT:
            raise CheckpointError(
                f"the checkpoint has format {int(saved['format'])}, and this version of torchalqc "
                f"reads up to format {FORMAT}: upgrade torchalqc to load a newer one"
            )
        if int(saved["format"]) == FORMAT:
            return saved
        try:
            self._check_dimensions(saved)
            return {**self._migrate(saved), "format": torch.tensor(FORMAT, device="cpu")}
        except CheckpointError:
            raise
        except (KeyError, IndexError, AttributeError, RuntimeError) as error:
            raise CheckpointError(f"the checkpoint is not a whole {name}: {error!r}") from error

    def _migrate(self, saved: Mapping[str, Tensor]) -> Mapping[str, Tensor]:
        """Today's tensors for a checkpoint of format 1."""
        return saved

    def _check_dimensions(self, saved: Mapping[str, Any]) -> None:
        sizes = zip(self._dimensions.items(), saved["dimensions"].tolist(), strict=False)
        for (dimension, size), saved_size in sizes:
            if size != saved_size:
                raise CheckpointError(
                    f"the checkpoint has other dimensions: {dimension}={saved_size}, "
                    f"and this {type(self).__name__} has {dimension}={size}"
                )

    def _check_checkpoint(self, saved: Mapping[str, Any]) -> None:
        name, own = type(self).__name__, self.state_dict()
        if saved.keys() != own.keys():
            odd = sorted(saved.keys() ^ own.keys())
            raise CheckpointError(f"the checkpoint is not a whole {name}: it differs in {odd[:3]}")
        self._check_dimensions(saved)
        for key, value in own.items():
            if not isinstance(saved[key], Tensor) or saved[key].shape != value.shape:
                raise CheckpointError(
                    f"the checkpoint's {key} must have shape {tuple(value.shape)}"
                )

    def _shape(self, size: int) -> tuple[int, ...]:
        return (self.batch, size) if self.batched else (size,)

    def _vector(self, name: str, value: Any, size: int) -> Tensor:
        """An input as float64 of shape (batch, size)."""
        tensor = real_tensor(name, value, self.device)
        shape = self._shape(size)
        if size == 1:
            tensor = with_unit_axes(tensor, shape)
        if tensor.shape != shape:
            raise ValueError(f"{name} must have shape {shape}, got {tuple(tensor.shape)}")
        return tensor if self.batched else tensor.unsqueeze(0)

    def _output(self, value: Tensor) -> Tensor:
        return (value if self.batched else value[0]).to(self.dtype, copy=True)

    def _round(
        self,
        inputs: dict[str, Tensor],
        assess: Callable[[Tensor], Assessment],
        idle: Tensor | None = None,
    ) -> Record:
        """Run one round on `inputs` joined into a row, or raise and change nothing.

        Members that are `idle` are skipped, and that is no error.
        """
        with internal(self.device):
            row = torch.cat(list(inputs.values()), -1)
            usable = largest(row) < LARGEST_INPUT
            row = row.where(usable.unsqueeze(-1), 0.0)
            for careful in (False, True):
                self._scrutiny.begin(careful)
                values, questions, commit, suspect = assess(row)
                skipped = largest(values, 0).lt(torch.inf).logical_and_(usable).logical_not_()
                if idle is not None:
                    skipped |= idle
                doubts = [mask for mask in (suspect, self._scrutiny.broken) if mask is not None]
                asked = torch.stack([skipped, *questions.values(), *doubts])
                failed, *answers = asked.any(-1).tolist()
                if not any(answers[len(questions) :]):
                    break
            known = dict(zip(questions, answers, strict=False))
            if failed and not self.batched and (idle is None or not (idle & usable).item()):
                _refuse(inputs, values[:, 0])
            if careful and self._scrutiny.broken is not None:
                self._report_gradient(self._scrutiny.broken & ~skipped)
            if failed:
                outcome = self._commit_except(skipped, lambda: commit(known))
                cost = values[0].where(~skipped, torch.nan)
            else:
                outcome, cost = commit(known), values[0]
        return self._record(cost, outcome, skipped)

    def _report_gradient(self, broken: Tensor) -> None:
        if not self._told_of_gradient and broken.any():
            self._told_of_gradient = True
            warn(f"{BAD_GRADIENT}. {GRADIENT_ADVICE}")

    def _commit_except(self, skipped: Tensor, commit: Callable[[], Outcome]) -> Outcome:
        state = [value for part in self.children() for value in part.state_dict().values()]
        before = [value[skipped] for value in state]
        active = self._active_expert().clone()
        outcome = commit()
        for value, saved in zip(state, before, strict=True):
            value[skipped] = saved
        for part in reversed(list(self.modules())):
            if isinstance(part, Part):
                part._refresh()
        flags = (None if flag is None else flag & ~skipped for flag in outcome[1:])
        return Outcome(active.where(skipped, self._active_expert()), *flags)

    def _active_expert(self) -> Tensor:
        return self.format.new_zeros(self.batch)

    def _record(self, cost: Tensor, outcome: Outcome, skipped: Tensor) -> Record:
        # Copies, because the user may keep or change them and these are inference tensors.
        never = torch.zeros_like(skipped)
        flags = [never if flag is None else flag for flag in outcome[1:]]
        active = self._active_expert() if outcome.active_expert is None else outcome.active_expert
        if self.batched:
            return Record(cost.clone(), active.clone(), *torch.stack([*flags, skipped]))
        return Record(cost[0].clone(), active[0].clone(), *torch.cat([*flags, skipped]).unbind())


class CheckpointError(ValueError, RuntimeError):
    """A checkpoint does not fit. It is a RuntimeError too, as torch's own loading errors are."""


def _freeze_after_load(learner: Learner, _keys: object) -> None:
    learner.requires_grad_(False)


def require_usable(name: str, value: Tensor) -> None:
    require_finite(name, value)
    if value.numel() and value.abs().max() >= LARGEST_INPUT:
        raise ValueError(f"{name} must be below {LARGEST_INPUT:g} in size: has the plant diverged?")


def _refuse(inputs: Mapping[str, Tensor], values: Tensor) -> None:
    for name, value in inputs.items():
        require_usable(name, value[0])
    if not values[0].isfinite():
        raise ValueError(f"cost must be finite, got {values[0].item()} for this round's input")
    raise ValueError(
        "cost must be finite everywhere, and is not at a simulated point near this round's: "
        "replace a barrier by a steep penalty"
    )
