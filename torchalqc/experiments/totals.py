"""A run's running totals, kept beside its curves so that a resumed run can continue them."""

import json
from contextlib import suppress
from pathlib import Path

import torch
from torch import Tensor

NUMBERS_A_LINE = 64  # on average: a large batch skips lines, which keeps the file small


class Totals:
    """Each line of the file is [the controller's rounds, the curves' round, the totals]."""

    def __init__(self, folder: Path, played: int) -> None:
        self._path, self._unsaved = folder / "totals.jsonl", 0
        logged = any(folder.glob("*tfevents*"))
        self.first_round = played if logged else 0
        self._carried: dict[str, Tensor] = {}
        kept = []
        with suppress(OSError, ValueError, TypeError, AttributeError):  # such as a line cut short
            for line in self._path.read_text("utf-8").splitlines() if self.first_round else ():
                then, logged_then, totals = json.loads(line)
                if then > played:
                    break
                self._carried = {name: _tensor(value) for name, value in totals.items()}
                self.first_round = logged_then + played - then
                kept.append(f"{line}\n")
        self._ahead, self._totals = played - self.first_round, dict(self._carried)
        folder.mkdir(parents=True, exist_ok=True)
        self._path.write_text("".join(kept), "utf-8")

    def add(self, name: str, values: Tensor) -> Tensor:
        """Rounds are on the first axis, and NaN counts as nothing."""
        self._totals[name] = _plus(self._totals.get(name), values.nansum(0).double())
        return self._totals[name]

    def since_start(self, name: str, value: Tensor) -> Tensor:
        self._totals[name] = _plus(self._carried.get(name), value)
        return self._totals[name]

    def save(self, rounds: int, last: bool = False) -> None:
        self._unsaved += NUMBERS_A_LINE
        if last or self._unsaved >= sum(total.numel() for total in self._totals.values()):
            totals = {name: total.tolist() for name, total in self._totals.items()}
            with suppress(FileNotFoundError), self._path.open("a", encoding="utf-8") as file:
                file.write(json.dumps([rounds + self._ahead, rounds, totals]) + "\n")
            self._unsaved = 0


def _tensor(value: object) -> Tensor:
    return torch.tensor(value, dtype=torch.float64, device="cpu")


def _plus(earlier: Tensor | None, value: Tensor) -> Tensor:
    return value if earlier is None or earlier.shape != value.shape else earlier + value
