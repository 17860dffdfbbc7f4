"""Whether torch.compile speeds up a round of the default. It needs a C++ compiler."""

import time

import torch
from common import options, print_table

from torchalqc import AdaptiveController, costs, load_plant


def main():
    chosen = options(__doc__, (), steps=1000)
    plant, cost = load_plant("satellite"), costs.Quadratic(1, 0.1)
    eager, compiled = controllers = [
        AdaptiveController(4, 2, gain=plant.gain, seed=0, device=chosen.device) for _ in range(2)
    ]
    compiled.experts.step_policies = torch.compile(compiled.experts.step_policies)
    states, seconds = dict.fromkeys(controllers, torch.zeros(4)), {c: [] for c in controllers}
    for w in plant.sample_noise(chosen.steps):
        for controller, x in states.items():
            start = time.perf_counter()
            u = controller(x)
            states[controller] = plant.step(x, u, w)
            controller.update(x, u, states[controller], cost)
            seconds[controller].append(time.perf_counter() - start)
    typical = {c: torch.tensor(times).median() for c, times in seconds.items()}
    rows = [
        ["the median round", f"{typical[compiled] / typical[eager]:.2f}×"],
        [
            "the whole run, compiling included",
            f"{sum(seconds[compiled]) / sum(seconds[eager]):.1f}×",
        ],
    ]
    print_table(["with the experts' step compiled", "time over eager's"], rows)


if __name__ == "__main__":
    main()
