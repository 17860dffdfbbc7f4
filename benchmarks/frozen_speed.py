"""One step of a frozen policy in ONNX Runtime and in C, in the unit of `speed.py`."""

import contextlib
import io
import json
import subprocess
import tempfile
import timeit
from itertools import islice
from pathlib import Path

import numpy as np
import onnxruntime
import torch
from common import options, print_table
from workloads import LOOP, bare_autograd, random_plant, trained

from torchalqc import LinearSystem, cli, load_plant

DRIVER = """
#include <stdio.h>
#include <time.h>
#include "policy.c"
int main(void) {
    policy_state state;
    float x[POLICY_MEASUREMENTS] = {0}, u[POLICY_ACTIONS];
    clock_t start = clock();
    policy_init(&state, 0);
    for (long t = 0; t < 1000000; t++) {
        x[0] = (float)(t % 7) / 7;
        policy_step(&state, x, 0, 0, u);
    }
    printf("%g %g", (double)(clock() - start) / CLOCKS_PER_SEC / 1e6, u[0]);
}
"""


def measure(plant, folder, **settings):
    controller = trained(plant, **settings)
    torch.save(controller.state_dict(), saved := folder / "saved.pt")
    for name in ("policy.onnx", "policy.c"):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            cli.main(["export", str(saved), "-o", str(folder / name), "--json"])
    size = json.loads(printed.getvalue())
    (folder / "main.c").write_text(DRIVER)
    subprocess.run(["cc", "-std=c99", "-O2", "main.c", "-o", "main"], cwd=folder, check=True)
    in_c = float(subprocess.check_output([folder / "main"]).split()[0])

    session = onnxruntime.InferenceSession(folder / "policy.onnx")
    inputs = {
        "x": np.ones(plant.dy, "float32"),
        "state": controller.freeze().initial_state().numpy(),
    }
    in_onnx = np.median(timeit.repeat(lambda: session.run(None, inputs), number=100)) / 100
    unit = np.median([*islice(bare_autograd(), 500)])
    cells = [f"{each / unit:.2g} ({each * 1e6:.3g} µs)" for each in (in_onnx, in_c)]
    return [*cells, f"{size['constant_bytes']:,} and {size['state_bytes']:,}"]


def main():
    options(__doc__, ())
    with tempfile.TemporaryDirectory() as folder:
        rows = [
            ["dx = 4, du = 2", *measure(LinearSystem(*random_plant(4, 2)), Path(folder))],
            ['one loop, `history="auto"`', *measure(load_plant("four_lags"), Path(folder), **LOOP)],
        ]
    print_table(["policy", "ONNX Runtime", "C", "bytes of constants and state"], rows)


if __name__ == "__main__":
    main()
