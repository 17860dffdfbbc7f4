"""A sweep's folder: one JSON file for each finished run, its TensorBoard run, and the table."""

import csv
import hashlib
import io
import itertools
import json
import os
import re
import shutil
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from torch.utils.tensorboard import SummaryWriter

from .. import __version__
from .._files import replacing
from .curves import add_scalars

FORMAT = 1
FIRST_FOLDER = Path("runs/sweep")
METRICS = ("mean_cost", "regret", "gain_regret", "epochs", "switches", "fallback_rounds")
SETTINGS = ("plant", "cost", "controller", "seed", "steps")
COLUMNS = (*SETTINGS, *METRICS, "converged", "error", "version", "run")


class SweepStore:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        (folder / "finished").mkdir(parents=True, exist_ok=True)
        self._names = defaultdict[str, list[str]](list)  # of the finished runs, by their words
        for path in sorted(
            (folder / "finished").glob("*.json"), key=os.path.getmtime, reverse=True
        ):
            self._names[_words_of(path.stem)].append(path.stem)

    @staticmethod
    def key(plant: str, settings: Mapping[str, Any]) -> str:
        """A run's file name. Users' names appear in it with nothing that a path would act on."""
        words = (re.sub(r"[^A-Za-z0-9_]+", "-", str(value))[:32] for value in settings.values())
        digest = hashlib.sha256(json.dumps([plant, settings]).encode()).hexdigest()
        return "_".join([*words, digest[:10]]).lstrip("-")

    def _read(self, key: str, kind: str = "finished") -> dict[str, Any] | None:
        path = self.folder / kind / f"{key}.json"
        try:
            saved = json.loads(path.read_text("utf-8"))
            version = int(saved["format"])
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            return None  # missing or damaged, so it is run again
        if version > FORMAT:
            raise ValueError(
                f"{path}: has format {version}: upgrade torchalqc to resume this sweep"
            )
        return saved if isinstance(saved.get("row"), dict) else None

    def _write(self, key: str, kind: str, saved: Mapping[str, Any]) -> None:
        _replace(self.folder / kind / f"{key}.json", json.dumps({"format": FORMAT, **saved}))

    def finished(
        self, key: str, fits: Callable[[str, dict[str, Any]], bool]
    ) -> dict[str, Any] | None:
        """The row of this run. One that has no "key" was filed under a digest of other things, so
        it is found by its names. The first run that it `fits` claims it."""
        saved = self._read(key)
        if saved and ("version" in saved["row"] or saved.get("claimed") == key):
            return saved["row"]
        others = {name: self._read(name) for name in self._names[_words_of(key)]}
        for name, other in sorted(others.items(), key=lambda each: _claim(each[1]) != key):
            if other is None or "key" in other or _claim(other) not in (None, key):
                continue
            if _claim(other) == key or fits(name, other["row"]):
                self._write(name, "finished", other | {"claimed": key})
                return other["row"]
        return None

    def fail(self, key: str, settings: Mapping[str, Any], error: BaseException) -> dict[str, Any]:
        text = " ".join(f"{type(error).__name__}: {error}".split())
        row = {**settings, "error": text, "version": __version__}
        self._write(key, "failed", {"row": row})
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
                    add_scalars(writer, {tag: value}, int(step))
            metrics = {f"result/{name}": totals[name] for name in METRICS if name in totals}
            writer.add_hparams(dict(settings), metrics, run_name=".")
        row = {**settings, **totals, "version": __version__}
        self._write(key, "finished", {"row": row, "key": key})
        (self.folder / "failed" / f"{key}.json").unlink(missing_ok=True)
        return row

    def write_table(self, latest: Sequence[str]) -> None:
        """Every run in the folder, with those of the `latest` sweep last and in its order."""
        found, places = {}, {key: place for place, key in enumerate(latest)}
        for kind in ("failed", "finished"):
            for path in (self.folder / kind).glob("*.json"):
                if saved := self._read(path.stem, kind):
                    found[saved.get("claimed", path.stem)] = saved["row"] | {"run": path.stem}
        rows = [found[key] for key in sorted(found, key=lambda key: (places.get(key, -1), key))]
        text = io.StringIO()
        writer = csv.writer(text)
        writer.writerow(COLUMNS)
        writer.writerows([_inert(row.get(column, "")) for column in COLUMNS] for row in rows)
        _replace(self.folder / "results.csv", text.getvalue())


def new_folder() -> Path:
    """The first of runs/sweep, runs/sweep-2, … that does not exist yet. It is made here."""
    FIRST_FOLDER.parent.mkdir(exist_ok=True)
    for number in itertools.count(1):
        folder = FIRST_FOLDER if number == 1 else Path(f"{FIRST_FOLDER}-{number}")
        with suppress(FileExistsError):
            folder.mkdir()
            break
    return folder


def _words_of(key: str) -> str:
    return key.rpartition("_")[0]


def _claim(saved: Mapping[str, Any] | None) -> str | None:
    return None if saved is None else saved.get("claimed")


def _inert(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    return (
        f"'{value}" if isinstance(value, str) and re.match(r"[\t\r]|\s*[=+\-@]", value) else value
    )


def _replace(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode(errors="replace"))
