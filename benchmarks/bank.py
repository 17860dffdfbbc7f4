"""The fused step of the paper's bank of experts, beside a literal one."""

import time

import numpy as np
import torch
from common import alone, options, peak_bytes, print_table
from workloads import cost

from torchalqc import nn


def timed(device, function, *arguments):
    start = time.perf_counter()
    function(*arguments)
    if torch.device(device).type != "cpu":
        torch.accelerator.synchronize()
    return time.perf_counter() - start


def bank_step(dx, du, memory, device):
    """Seconds for the fused and the literal step, and the fused one's extra memory in banks."""
    torch.manual_seed(0)
    bank = nn.ExpertBank(du, memory, torch.eye(dx)[None]).to(device)
    state_map = nn.TruncatedStateMap(dx, du, memory, device=device)
    state_map.unrolled.normal_()
    width = state_map.unrolled.shape[-1]
    weights, noise = (
        torch.randn(1, width, width, device=device),
        torch.randn(1, 2 * memory, dx, device=device),
    )
    bank.set_bonus(weights)
    bank.M.normal_(std=0.01)
    before = peak_bytes()
    fused = np.median(
        [timed(device, bank.step, state_map, noise, cost, 0.01, 1.0) for _ in range(30)]
    )
    extra = (peak_bytes() - before) / bank.M.nbytes

    columns = torch.eye((2 * memory - 1) * dx, device=device)
    rows = torch.cat([weights[0], -weights[0]]).repeat_interleave(len(columns), 0)
    columns = columns.repeat(2 * width, 1)

    def surrogate(M, row, column):
        actions = [
            nn.policy.disturbance_action(M, noise[0, i : i + memory]) for i in range(memory + 1)
        ]
        observation = torch.cat([*actions[:-1], noise[0, memory:-1].flatten()])
        bonus = (
            sum(
                row[i * du : (i + 1) * du]
                @ nn.policy.disturbance_action(M, column.view(-1, dx)[i : i + memory])
                for i in range(memory)
            )
            + row[memory * du :] @ column[memory * dx :]
        )
        return cost(state_map.unrolled[0] @ observation + noise[0, -1], actions[-1]) - bonus

    def literal():
        gradient, _ = torch.func.vmap(torch.func.grad_and_value(surrogate))(
            bank.M[0], rows, columns
        )
        M = (bank.M[0] - 0.01 * gradient).flatten(1)
        return M / M.norm(dim=1, keepdim=True).clamp(min=1)

    torch.testing.assert_close(
        literal(), (bank.step(state_map, noise, cost, 0.01, 1.0), bank.M[0].flatten(1))[1]
    )
    return fused, np.median([timed(device, literal) for _ in range(5)]), extra


def main():
    device, rows = options(__doc__, ()).device, []
    for sizes in ((4, 2, 5), (10, 4, 8)):
        fused, literal, extra = alone(bank_step, *sizes, device)
        rows.append(
            ["dx = {}, du = {}, H = {}".format(*sizes), f"{literal / fused:.1f}", f"{extra:.1f}"]
        )
    print_table(["bank", "times faster than `vmap(grad(...))`", "extra memory, in banks"], rows)


if __name__ == "__main__":
    main()
