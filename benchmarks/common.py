"""What the benchmarks share: their options, their plants, and how they print."""

import argparse
import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import torch
from tqdm import tqdm

from torchalqc import load_plant
from torchalqc.experiments.workers import usable_cpus
from torchalqc.plants import BUILT_IN

FIGURES = Path(__file__).parents[1] / "docs" / "figures"
PLANT_SUFFIXES = (".json", ".npz", ".mat")


def plant_files(path):
    if not path.is_dir():
        return [path]
    return sorted(file for file in path.iterdir() if file.suffix.lower() in PLANT_SUFFIXES)


def options(description, plants=tuple(BUILT_IN), controllers=(), **counts):
    parser = argparse.ArgumentParser(description=description)
    if plants:
        parser.add_argument(
            "--plants", type=Path, nargs="+", help="plant files, or folders of them"
        )
    if controllers:
        parser.add_argument("--controllers", nargs="+", choices=controllers, default=controllers)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--figures", type=Path, default=FIGURES, help="where to save plots")
    for name, default in counts.items():
        parser.add_argument(f"--{name}", type=int, default=default, help=f"default {default}")
    chosen = parser.parse_args()
    torch.set_num_threads(1)
    if plants:
        if chosen.plants is not None:
            plants = [file for path in chosen.plants for file in plant_files(path)]
            if not plants:
                parser.error("--plants holds no plant files")
        chosen.plants = [load_plant(source) for source in plants]
    return chosen


def in_parallel(function, jobs):
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(usable_cpus(), context, torch.set_num_threads, (1,)) as pool:
        results = pool.map(function, *zip(*jobs, strict=True))
        return list(tqdm(results, total=len(jobs), unit="job", leave=False))


def alone(function, *arguments):
    """In a process of its own, so that its peak memory is its own."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, torch.set_num_threads, (1,)) as pool:
        return pool.submit(function, *arguments).result()


def peak_bytes():
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def spread(values, digits=3):
    """The median over seeds, and their range."""
    low, middle, high = np.quantile(values, [0, 0.5, 1])
    return f"{middle:.{digits}f} ({low:.{digits}f} to {high:.{digits}f})"


def print_table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(str, row)), "|", flush=True)
    print()


def save(figure, folder, name):
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / name, dpi=90)
