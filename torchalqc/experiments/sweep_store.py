"""A sweep's folder: one JSON file for each finished run, its TensorBoard run, and the table."""

import csv
import hashlib
import io
import json
import re
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torch.utils.tensorboard import SummaryWriter

from ..plants import LinearSystem

FORMAT = 1
METRICS = ("mean_cost", "regret", "gain_regret", "epochs", "switches", "fallback_rounds")
COLUMNS = ("plant", "cost", "controller", "seed", "steps", *METRICS, "converged", "error")


def fingerprint(system: LinearSystem) -> str:
    """Changes when the plant does, so that a resumed sweep never reuses another plant's results."""
    digest = hashlib.sha256(type(system.noise).__name__.encode())
    matrices = [system.A, system.B, system.gain, system.noise.covariance(system.dx)]
    matrices += [] if system.sensors is None else [system.sensors]
    matrices += [] if system.sensor_noise is None else [system.sensor_noise.covariance(system.dy)]
    for matrix in matrices:
        # Rounded, since a built-in plant's last digits depend on the machine's linear algebra.
        digest.update(" ".join(f"{value:.8g}" for value in matrix.flatten().tolist()).encode())
    return digest.hexdigest()


class SweepStore:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        (folder / "finished").mkdir(parents=True, exist_ok=True)

    @staticmethod
    def key(plant: str, settings: Mapping[str, Any]) -> str:
        """A run's file name. Users' names appear in it with nothing that a path would act on."""
        words = (re.sub(r"[^A-Za-z0-9_]+", "-", str(value))[:32] for value in settings.values())
        digest = hashlib.sha256(json.dumps([plant, settings]).encode()).hexdigest()
        return "_".join([*words, digest[:10]]).lstrip("-")

    def finished(self, key: str) -> dict[str, Any] | None:
        path = self.folder / "finished" / f"{key}.json"
        try:
            saved = json.loads(path.read_text("utf-8"))
            version, row = int(saved["format"]), saved.get("row")
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            return None  # missing or damaged, so it is run again
        if version > FORMAT:
            raise ValueError(
                f"{path}: has format {version}: upgrade torchalqc to resume this sweep"
            )
        return row

    def save(
        self,
        key: str,
        settings: Mapping[str, Any],
        totals: Mapping[str, Any],
        curves: Mapping[str, Sequence[float]],
    ) -> dict[str, Any]:
        run = self.folder / "tensorboard" / key
        shutil.rmtree(run, ignore_errors=True)  # left by an attempt that was interrupted here
        with SummaryWriter(str(run)) as writer:
            for tag in curves.keys() - {"round"}:
                for step, value in zip(curves["round"], curves[tag], strict=True):
                    writer.add_scalar(tag, value, step)
            metrics = {f"result/{name}": totals[name] for name in METRICS if name in totals}
            writer.add_hparams(dict(settings), metrics, run_name=".")
        row = {**settings, **totals}
        _replace(
            self.folder / "finished" / f"{key}.json", json.dumps({"format": FORMAT, "row": row})
        )
        return row

    def write_table(self, rows: Sequence[Mapping[str, Any]]) -> None:
        text = io.StringIO()
        writer = csv.writer(text)
        writer.writerow(COLUMNS)
        writer.writerows([_inert(row.get(column, "")) for column in COLUMNS] for row in rows)
        _replace(self.folder / "results.csv", text.getvalue())


def _inert(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    return (
        f"'{value}" if isinstance(value, str) and re.match(r"[\t\r]|\s*[=+\-@]", value) else value
    )


def _replace(path: Path, text: str) -> None:
    partial = path.with_suffix(".partial")
    partial.write_text(text, "utf-8", errors="replace", newline="")
    partial.replace(path)
