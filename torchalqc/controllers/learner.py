"""What every learner shares: input checks, all-or-nothing rounds, dtypes and checkpoints."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self, TypeVar

import torch
from torch import Tensor, nn

from .._checks import integer, require_finite, shaped_tensor
from .._contexts import inference_mode, internal
from .._gradients import BAD_GRADIENT, GRADIENT_ADVICE, Scrutiny
from .._linalg import largest
from .._warnings import warn
from ..nn.part import EVERYONE, Members
from ..nn.streams import resolve_seed
from .checkpoints import CheckpointError, Restorable, require_numbers
from .compiling import Compiler, CompilerError

T = TypeVar("T")
FORMAT = 4
SMALL = 2**24  # numbers in a learner, below which more threads gain little and can lose much
LARGEST_INPUT = 1e100  # squares of the data are summed in float64


class Record(NamedTuple):
    """One round. Each field is a tensor: a scalar, or with `batch` of shape (batch,).

    Attributes:
        cost: What the round cost.
        active_expert: The expert that plays next.
        switched: The selector changed expert, other than by starting a new epoch.
        new_epoch: The model was refitted.
        fell_back: The controller distrusts its model, and plays the fallback or the given gain.
        skipped: The member's input was not finite, and it was left unchanged.
    """

    cost: Tensor
    active_expert: Tensor
    switched: Tensor
    new_epoch: Tensor
    fell_back: Tensor
    skipped: Tensor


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


class Learner(Restorable):
    """A round has two halves: `assess` calls the cost and may fail, `commit` changes state.

    Between them is the round's one read from the device. Every saved tensor of a submodule leads
    with the batch axis, which is how a member with bad input is put back as it was.
    """

    format: Tensor
    dimensions: Tensor
    _saved_updates: Tensor
    _small = False
    _news = ""  # to warn of once the round is over, since a filter may turn a warning into an error
    _compiler: Compiler | None = None
    _skipping: Tensor  # the members whose round will be undone, while it is committed
    _last_row: Tensor | None = None  # of inputs, for a monitor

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
        self._followed: dict[str, tuple[str, Callable[[Tensor], Any]]] = {}
        self.register_buffer("format", torch.tensor(FORMAT, device="cpu"))
        sizes = torch.tensor(list(self._dimensions.values()), device="cpu")
        self.register_buffer("dimensions", sizes)
        self.register_buffer("_origin", torch.tensor(divmod(self._seed, 2**32), device="cpu"))
        self.register_buffer("_saved_updates", torch.tensor(0, device="cpu"))
        self._updates = 0  # a plain number is quicker to count in
        self._followed["seed"] = "_origin", _seed_of
        self.register_load_state_dict_post_hook(_freeze_after_load)

    @property
    def device(self) -> torch.device:
        return self.format.device

    def settings(self) -> dict[str, Any]:
        """The arguments that this learner was built with, or that a checkpoint has replaced."""
        return {"controller": type(self).__name__, **self._settings, "dtype": str(self.dtype)}

    def rounds_played(self) -> int:
        return self._updates

    def _note(
        self, name: str, value: Any, key: str, read: Callable[[Tensor], Any] | None = None
    ) -> None:
        """Note a setting that a checkpoint holds under `key`, from which it can be `read`."""
        self._settings[name], self._followed[name] = value, (key, read or setting)

    def _record_settings(self, **numbers: float) -> None:
        """Note settings that the state holds only mixed with other things."""
        for name, value in numbers.items():
            buffer = torch.tensor(float(value), dtype=torch.float64, device="cpu")
            self.register_buffer(f"_{name}", buffer)
            self._note(name, value, f"_{name}")

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={size}" for name, size in self._dimensions.items())

    def compile(self, *arguments: Any, **options: Any) -> None:
        """Compile both calls with `torch.compile`, which is given the `options`.

        The cost, refits and other rare work stay as they are, so a new cost in every round is no
        trouble. If compiling fails, as with no C++ compiler, it warns and runs as it did before.
        """
        if arguments:
            raise TypeError("compile takes the options of torch.compile by name")
        self._compiler = Compiler(options)

    def _run(self, piece: Callable[..., T], *arguments: Any) -> T:
        """Call a method that `compile` covers. It reads nothing from the device."""
        if self._compiler is None or not self._ordinary:
            return piece(*arguments)
        try:
            return self._compiler.run(piece.__func__, self, *arguments)  # type: ignore[attr-defined]
        except CompilerError as error:
            self._compiler = None
            self._news = f"torch.compile failed, so the controller runs as it is: {error}"
        return piece(*arguments)

    @property
    def _ordinary(self) -> bool:
        """Whether this round has only the usual work, whose shapes are always the same."""
        return not self._scrutiny.careful

    def _place(self, device: torch.device | str | None) -> None:
        """The last step of every constructor."""
        self._small = sum(each.numel() for each in self._tensors().values()) < SMALL
        self._freeze()
        self.to(torch.get_default_device() if device is None else device)

    def _freeze(self) -> None:
        """A learner steps its own parameters, so an optimiser of a larger model must leave them."""
        self.requires_grad_(False)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self.dtype = fn(torch.empty(0, dtype=self.dtype, device=self.device)).dtype
        return super()._apply(fn, recurse)

    def _save_to_state_dict(self, *arguments: Any) -> None:
        self._saved_updates.fill_(self._updates)
        super()._save_to_state_dict(*arguments)

    def vet_checkpoint(self, saved: Mapping[str, Any], strict: bool) -> dict[str, Any]:
        name, version = type(self).__name__, saved.get("format", None if strict else FORMAT)
        if version is None:
            raise CheckpointError(f"the checkpoint has no format number: it is not from {name}")
        for key in ("format", "dimensions"):
            require_numbers(key, saved.get(key))
        if not 1 <= int(version) <= FORMAT:
            raise CheckpointError(
                f"the checkpoint has format {int(version)}, and this version of torchalqc "
                f"reads up to format {FORMAT}: upgrade torchalqc to load a newer one"
            )
        own = self._own_state()
        if int(version) > 1:
            if not strict or self._buffers.keys() <= saved.keys():  # or it is of another kind
                self._check_dimensions({**own, **saved})
            if "format" in saved:  # the later formats differ only in what a subclass migrates
                saved = {**saved, "format": own["format"]}
            return super().vet_checkpoint(saved, strict)
        try:
            self._check_dimensions(saved)
            for key, value in saved.items():
                require_numbers(key, value)
            added = {"format": FORMAT, "_origin": (-1, 0)}  # the seed was not kept
            current = {key: torch.tensor(value, device="cpu") for key, value in added.items()}
            current["_saved_updates"] = saved.get("clock", torch.tensor(0, device="cpu")).long()
            recorded = {key: own[key] for key in self._buffers}  # some of which it lacks
            return super().vet_checkpoint({**recorded, **saved, **current}, strict)
        except CheckpointError:
            raise
        except (KeyError, IndexError, AttributeError, RuntimeError) as error:
            raise CheckpointError(f"the checkpoint is not a whole {name}: {error!r}") from error

    def _before_load(self, saved: dict[str, Any]) -> None:
        own = self.state_dict()
        saved |= {key: own[key] for key in self._kept(saved) if key in saved}
        self._updates, self._last_row = int(saved.get("_saved_updates", self._updates)), None
        for name, (key, read) in self._followed.items():
            if key in saved and not torch.equal(saved[key].cpu(), own[key].cpu()):
                self._settings[name] = read(saved[key])

    def _kept(self, saved: Mapping[str, Any]) -> list[str]:
        """The keys for which the constructor's value stands against this checkpoint's."""
        return []

    def _check_dimensions(self, saved: Mapping[str, Any]) -> None:
        sizes = zip(self._dimensions.items(), saved["dimensions"].tolist(), strict=False)
        for (dimension, size), saved_size in sizes:
            if size != saved_size:
                raise CheckpointError(
                    f"the checkpoint has other dimensions: {dimension}={saved_size}, "
                    f"and this {type(self).__name__} has {dimension}={size}"
                )

    def _shape(self, size: int) -> tuple[int, ...]:
        return (self.batch, size) if self.batched else (size,)

    def _vector(self, name: str, value: Any, size: int) -> Tensor:
        """An input as float64 of shape (batch, size)."""
        tensor = shaped_tensor(name, value, self._shape(size), self.device)
        return tensor if self.batched else tensor.unsqueeze(0)

    def _output(self, value: Tensor) -> Tensor:
        return (value if self.batched else value[0]).to(self.dtype, copy=True)

    def _internal(self) -> internal:
        return internal(self.device, alone=self._small)

    def _round(self, inputs: dict[str, Tensor], assess: Callable[[Tensor], Assessment]) -> Record:
        """Run one round on `inputs` joined into a row, or raise and change nothing."""
        with self._internal(), inference_mode(True):
            record = self._settle(inputs, assess)
        if news := self._news:
            self._news = ""
            warn(news)
        # Copies, because the user may keep or change them and these are inference tensors.
        if self.batched:
            return Record(*(field.clone() for field in record))
        return Record(*(torch.select_copy(field, 0, 0) for field in record))

    def _settle(self, inputs: dict[str, Tensor], assess: Callable[[Tensor], Assessment]) -> Record:
        """The round itself. Its record keeps the batch axis, even for a lone learner."""
        row = torch.cat(list(inputs.values()), -1)
        usable = largest(row) < LARGEST_INPUT
        row = row.where(usable.unsqueeze(-1), 0.0)
        for careful in (False, True):
            self._scrutiny.begin(careful)
            values, questions, commit, suspect = assess(row)
            unreadable = ~(largest(values, 0) < torch.inf)
            skipped = unreadable | ~usable
            doubts = [mask for mask in (suspect, self._scrutiny.broken) if mask is not None]
            doubts += [] if suspect is None else [unreadable]
            asked = torch.stack([skipped, *questions.values(), *doubts])
            failed, *answers = (asked.any(-1) if self.batch > 1 else asked[:, 0]).tolist()
            if not any(answers[len(questions) :]):
                break
        known = dict(zip(questions, answers, strict=False))
        if failed and not self.batched:
            refuse(inputs, values[:, 0])
        if careful and self._scrutiny.broken is not None:
            self._report_gradient(self._scrutiny.broken & ~skipped)
        self._skipping = skipped
        outcome = self._commit_except(skipped if failed else None, lambda: commit(known), row)
        self._scrutiny.begin(careful=False)
        cost = values[0].where(~skipped, torch.nan) if failed else values[0]
        never = torch.zeros_like(skipped)
        flags = (never if flag is None else flag for flag in outcome[1:])
        active = self._active_expert() if outcome.active_expert is None else outcome.active_expert
        return Record._make([cost, active, *flags, skipped])

    def _report_gradient(self, broken: Tensor) -> None:
        if not self._told_of_gradient and broken.any():
            self._told_of_gradient = True
            warn(f"{BAD_GRADIENT}. {GRADIENT_ADVICE}")

    def _commit_except(
        self, skipped: Tensor | None, commit: Callable[[], Outcome], row: Tensor
    ) -> Outcome:
        """Members that are `skipped` are put back as they were. After a Ctrl-C, so are all."""
        state, counted = self._state_of_members(), (self._updates, self._last_row)
        before, active = [value.clone() for value in state], self._active_expert().clone()

        def put_back(members: Members) -> None:
            for value, saved in zip(state, before, strict=True):
                value[members] = saved[members]
            self._refresh_all()

        try:
            outcome = commit()
            if skipped is not None:
                put_back(skipped)
            self._updates, self._last_row = self._updates + 1, row
        except BaseException:
            put_back(EVERYONE)
            self._updates, self._last_row = counted
            raise
        if skipped is None:
            return outcome
        flags = (None if flag is None else flag & ~skipped for flag in outcome[1:])
        return Outcome(active.where(skipped, self._active_expert()), *flags)

    def _parts_of_members(self) -> list[nn.Module]:
        return list(self.modules())[1:]

    def _state_of_members(self) -> list[Tensor]:
        return [
            value.data
            for part in self._parts_of_members()
            for value in (*part._parameters.values(), *part._buffers.values())
            if value is not None
        ]

    def _active_expert(self) -> Tensor:
        return self.format.new_zeros(self.batch)


def setting(values: Tensor, unset: float | None = None) -> Any:
    """A buffer in plain numbers, without the axes along which it does not vary."""
    while values.ndim and (values == values[:1]).all():
        values = values[0]
    return None if unset is not None and (values == unset).all() else values.tolist()


def _seed_of(halves: Tensor) -> int | None:
    high, low = halves.tolist()
    return None if high < 0 else high * 2**32 + low


def _freeze_after_load(learner: Learner, _keys: object) -> None:
    learner._freeze()


def require_usable(name: str, value: Tensor) -> None:
    require_finite(name, value)
    if value.numel() and value.abs().max() >= LARGEST_INPUT:
        raise ValueError(f"{name} must be below {LARGEST_INPUT:g} in size: has the plant diverged?")


def refuse(inputs: Mapping[str, Tensor], values: Tensor) -> None:
    """Name what is wrong with a lone learner's round. The real cost is the first of `values`."""
    for name, value in inputs.items():
        require_usable(name, value[0])
    if not values[0].isfinite():
        raise ValueError(f"cost must be finite, got {values[0].item()} for this round's input")
    raise ValueError(
        "cost must be finite everywhere, and is not at a simulated point near this round's: "
        "replace a barrier by a steep penalty"
    )
