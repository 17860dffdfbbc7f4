"""Speed and memory, each as a ratio to a baseline in the same run. Memory is read on Unix."""

import multiprocessing
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import torch
from common import options, print_table

from torchalqc import AdaptiveController, Monitor, nn


def cost(x, u):
    return x.square().sum(-1) + 0.1 * u.square().sum(-1)


def timed(device, function, *arguments):
    start = time.perf_counter()
    result = function(*arguments)
    if torch.device(device).type != "cpu":
        torch.accelerator.synchronize()
    return time.perf_counter() - start, result


def peak_bytes():
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def rounds(dx, du, steps, device, batch=None, monitor=None):
    """Seconds in each round for acting, updating, logging, and the autograd baseline."""
    torch.manual_seed(0)
    shape = () if batch is None else (batch,)
    A, B = torch.randn(*shape, dx, dx), torch.randn(*shape, dx, du)
    A *= 0.9 / torch.linalg.eigvals(A).abs().amax(-1)[..., None, None]
    dynamics, x = torch.cat([A, B], -1).to(device), torch.zeros(*shape, dx, device=device)
    points = [torch.randn(256, size, device=device, requires_grad=True) for size in (dx, du)]
    controller, times = AdaptiveController(dx, du, batch=batch, seed=0, device=device), []
    for t in range(steps):
        acting, u = timed(device, controller, x)
        x_next = (dynamics @ torch.cat([x, u], -1)[..., None])[..., 0] + torch.randn_like(x)
        updating, record = timed(device, controller.update, x, u, x_next, cost)
        logging = timed(device, monitor.log, record)[0] if monitor else 0
        times.append([acting, updating, logging, np.nan])
        if t % 100 == 99:  # in bursts, so that the baseline has warm caches and the same load
            burst = [
                timed(device, lambda: torch.autograd.grad(cost(*points).sum(), points))[0]
                for _ in range(50)
            ]
            times[-1][-1] = np.median(burst)
        x = x_next
    return np.array(times), peak_bytes()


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
        [timed(device, bank.step, state_map, noise, cost, 0.01, 1.0)[0] for _ in range(30)]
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
    return fused, np.median([timed(device, literal)[0] for _ in range(5)]), extra


def alone(function, *arguments):
    """In a process of its own, so that its peak memory is its own."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, torch.set_num_threads, (1,)) as pool:
        return pool.submit(function, *arguments).result()


def main():
    chosen = options(__doc__, (), steps=3000)
    device, steps = chosen.device, chosen.steps
    with tempfile.TemporaryDirectory() as folder, Monitor(folder) as monitor:
        times = rounds(4, 2, steps, device, monitor=monitor)[0]
    whole, baseline = times[:, :2].sum(1), np.nanmean(times[:, 3])
    rows = [
        [
            "a round of the default, dx = 4, du = 2",
            "autograd on 256 points",
            f"{whole.mean() / baseline:.1f}×",
        ]
    ]
    for name, seconds in (
        ("its median", np.median(whole)),
        ("its 99th percentile", np.quantile(whole, 0.99)),
        ("its worst", whole.max()),
        ("`controller(x)` alone", np.median(times[:, 0])),
    ):
        rows.append([name, "the same", f"{seconds / baseline:.1f}× ({seconds * 1e3:.2f} ms)"])
    rows.append(["logging to TensorBoard", "a round", f"{times[:, 2].mean() / whole.mean():.1%}"])
    together = rounds(4, 2, steps, device, 256)[0][:, :2].sum(1).mean() / 256
    rows.append(
        ["`batch=256`, for each plant", "one controller", f"{whole.mean() / together:.1f}× faster"]
    )
    for dx, du, memory in ((4, 2, 5), (10, 4, 8)):
        fused, literal, extra = alone(bank_step, dx, du, memory, device)
        ratio = f"{literal / fused:.1f}× faster" + (
            f", {extra:.1f} banks of extra memory" if dx == 10 else ""
        )
        rows.append(
            [f"a bank step, dx = {dx}, du = {du}, H = {memory}", "`vmap(grad(...))`", ratio]
        )
    (small, _), (large, peak) = (
        alone(rounds, *size, steps // 5, device) for size in ((10, 2), (100, 20))
    )
    growth = large[:, :2].sum() / small[:, :2].sum()
    ratio = f"{growth:.0f}× (the cube is 1000×), peak {peak / 2**30:.2f} GiB"
    rows.append(["the default, dx = 100, du = 20", "dx = 10, du = 2", ratio])
    print_table(["work", "baseline", "ratio"], rows)


if __name__ == "__main__":
    main()
