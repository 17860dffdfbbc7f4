"""Heat a building for a year, from no knowledge of it, beside rivals tuned in hindsight.

    python examples/heating.py [--plant FILE] [--weather CSV] [--prices CSV] [--plot week.png]

A round is an hour, and hour 0 is midnight on 1 January. The plant needs E, which takes (outdoor
temperature in °C, sunshine in kW/m²). The weather file has the columns temp_c and ghi_kw_m2, and
the price file retail_eur_kwh. Without them a year of each is generated.
"""

import argparse
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse
import torch

from torchalqc import AdaptiveController, LinearSystem, load_plant, simulate
from torchalqc.plants import load_series

DISCOMFORT = 0.5  # € for each degree-hour
LOOK_AHEAD = 24  # hours of prices, comfort and weather that the controller is told
INITIAL_TEMPERATURE = 20.0
OPTIONS = {"limits": (0, 1), "context_dim": 2}  # the heater's range, and the weather


@dataclass
class Year:
    plant: LinearSystem
    weather: np.ndarray  # (hours, 2)
    price: np.ndarray  # € for each kWh
    power: float  # kW at u = 1
    interior: int  # which state

    def __post_init__(self) -> None:
        if self.plant.E is None or self.plant.E.shape[1] != 2 or self.plant.du != 1:
            raise ValueError("the plant needs one input, and a matrix E with two columns")
        if not 0 <= self.interior < self.plant.dx:
            raise ValueError(f"--interior must be below {self.plant.dx}")
        self.hours = min(len(self.weather), len(self.price))
        self.weather, self.price = self.weather[: self.hours], self.price[: self.hours]
        self.noise = self.weather @ self.plant.E.numpy().T
        self.x0 = np.full(self.plant.dx, INITIAL_TEMPERATURE)

    def comfort(self) -> np.ndarray:
        """The lowest comfortable temperature in each round."""
        hour = np.arange(self.hours) % 24
        return np.where((hour >= 7) & (hour < 22), 20.0, 16.0)

    def bill(self, interior: np.ndarray, heat: np.ndarray) -> tuple[Any, Any]:
        """Energy cost and discomfort, both in €. The last axis is the hour."""
        cold = np.maximum(self.comfort() - interior, 0)
        return self.power * heat @ self.price, DISCOMFORT * cold.sum(-1)


def generated_series(hours: int = 8760, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """A temperate year's weather, and prices with a morning and an evening peak."""
    random, t = np.random.default_rng(seed), np.arange(hours)

    def wander(hours_of_memory: float) -> np.ndarray:
        kernel = np.exp(-np.arange(8 * hours_of_memory) / hours_of_memory)
        draws = random.standard_normal(hours + len(kernel) - 1)
        return np.convolve(draws, kernel / np.linalg.norm(kernel), "valid")

    summer, noon = -np.cos(2 * np.pi * (t - 400) / 8760), -np.cos(2 * np.pi * t / 24)
    temperature = 10 + 9 * summer + 3 * np.roll(noon, 3) + 3 * wander(60)
    clear = np.clip(0.6 + 0.3 * wander(20), 0.1, 1)
    sunshine = 0.65 * clear * np.maximum(noon + 0.35 * summer - 0.1, 0)
    price = 0.25 + 0.03 * np.cos(4 * np.pi * (t - 7.5) / 24) + 0.02 * wander(30)
    return np.column_stack([temperature, sunshine]), price


def learn(year: Year, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The default controller, from no knowledge of the building."""
    return steer(year, AdaptiveController(year.plant.dx, 1, **OPTIONS, seed=seed))


def steer(
    year: Year, controller: AdaptiveController, progress: bool | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Each hour's temperature and heat. It is told the costs and the weather of the coming day."""
    comfort = year.comfort()

    def cost_at(t: int) -> Callable[[torch.Tensor, torch.Tensor], torch.Tensor]:
        def cost(x: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
            cold = (comfort[t] - x[..., year.interior]).relu()
            return year.price[t] * year.power * u[..., 0] + DISCOMFORT * cold

        return cost

    run = simulate(
        year.plant.replace(noise=year.noise),
        controller,
        [cost_at(t) for t in range(year.hours)],
        year.hours,
        x0=year.x0,
        context=year.weather,
        ahead=LOOK_AHEAD,
        regret=False,
        progress=progress,
    )
    return run.states[:-1, ..., year.interior].numpy().T, run.actions[..., 0].numpy().T


def play_rule(year: Year, kind: str, settings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Run a thermostat or a PI controller, one for each column of `settings`.

    Both have a day and a night setpoint, and hours at which to change between them. The last two
    settings are the thermostat's hysteresis (and one unused), or the PI gains.
    """
    day, night, morning, evening, first, second = settings
    A, B = year.plant.A.numpy(), year.plant.B.numpy()
    x = np.tile(year.x0[:, None], len(day))
    u, integral = np.zeros((2, len(day)))
    interior, heat = np.zeros((2, year.hours, len(day)))
    targets = [
        np.where((h >= morning.round()) & (h < evening.round()), day, night) for h in range(24)
    ]
    for t in range(year.hours):
        error = targets[t % 24] - x[year.interior]
        if kind == "thermostat":
            u = np.where(abs(error) > first / 2, error > 0, u)
        else:
            integral = np.clip(integral + second * error, 0, 1)  # which keeps it from winding up
            u = np.clip(first * error + integral, 0, 1)
        interior[t], heat[t] = x[year.interior], u
        x = A @ x + B * u + year.noise[t, :, None]
    return interior.T, heat.T


def tuned_rule(year: Year, kind: str, generations: int = 40) -> tuple[np.ndarray, np.ndarray]:
    """The rule with the settings that cost least over this very year."""
    gains = [(0, 3), (0, 1)] if kind == "thermostat" else [(0, 2), (0, 0.5)]
    search = scipy.optimize.differential_evolution(
        lambda settings: sum(year.bill(*play_rule(year, kind, settings))),
        [(18, 24), (12, 22), (0, 8), (17, 24), *gains],
        popsize=30,
        maxiter=generations,
        tol=0,
        polish=False,
        vectorized=True,
        updating="deferred",
        seed=0,
    )
    interior, heat = play_rule(year, kind, search.x[:, None])
    return interior[0], heat[0]


def perfect_foresight(year: Year) -> tuple[np.ndarray, np.ndarray]:
    """The least possible cost, by linear programming over states, heat and degrees too cold."""
    hours, dx, sparse = year.hours, year.plant.dx, scipy.sparse
    same, before = sparse.eye(hours), sparse.eye(hours, k=-1)
    states = sparse.eye(hours * dx) - sparse.kron(before, year.plant.A.numpy())
    nothing = sparse.csr_matrix((hours * dx, hours))
    interior = sparse.kron(same, np.eye(dx)[[year.interior]])
    solution = scipy.optimize.linprog(
        np.r_[np.zeros(hours * dx), year.power * year.price, np.full(hours, DISCOMFORT)],
        A_ub=sparse.hstack([-interior, 0 * same, -same]),
        b_ub=-year.comfort(),
        A_eq=sparse.hstack([states, -sparse.kron(before, year.plant.B.numpy()), nothing]),
        b_eq=np.r_[year.x0, year.noise[:-1].ravel()],
        bounds=[(None, None)] * (hours * dx) + [(0, 1)] * hours + [(0, None)] * hours,
    )
    if not solution.success:
        raise ValueError(f"the perfect-foresight problem was not solved: {solution.message}")
    return interior @ solution.x[: hours * dx], solution.x[hours * dx : hours * (dx + 1)]


def run_all(year: Year, seed: int = 0) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    return {
        "thermostat, tuned in hindsight": tuned_rule(year, "thermostat"),
        "PI, tuned in hindsight": tuned_rule(year, "PI"),
        "torchalqc, learning included": learn(year, seed),
        "perfect foresight": perfect_foresight(year),
    }


def table(year: Year, runs: dict[str, tuple[np.ndarray, np.ndarray]]) -> str:
    lines = [f"{f'€ over {year.hours} hours':32}{'energy':>9}{'discomfort':>12}{'total':>9}"]
    for name, run in runs.items():
        energy, discomfort = year.bill(*run)
        lines.append(f"{name:32}{energy:9.1f}{discomfort:12.1f}{energy + discomfort:9.1f}")
    return "\n".join(lines)


def plot_week(year: Year, runs: dict[str, tuple[np.ndarray, np.ndarray]]) -> Any:
    """The coldest week after the first four. The thermostat's on-off heating is not drawn."""
    from matplotlib import pyplot

    starts = range(28 * 24, year.hours - 167, 24) or [0]
    start = min(starts, key=lambda hour: year.weather[hour : hour + 168, 0].mean())
    week = slice(start, start + 168)
    days = np.arange(year.hours)[week] / 24
    figure, axes = pyplot.subplots(3, sharex=True, figsize=(10, 7), layout="constrained")
    axes[0].fill_between(days, 14, year.comfort()[week], step="mid", color="0.9", label="too cold")
    for (name, (interior, heat)), colour in zip(
        runs.items(), ("0.6", "C1", "C0", "k"), strict=True
    ):
        style = {"color": colour, "linewidth": 1.8 if colour == "C0" else 0.8}
        axes[0].plot(days, interior[week], label=name, **style)
        if colour != "0.6":
            axes[1].step(days, heat[week], where="post", **style)
    figure.legend(ncols=3, loc="outside upper center", frameon=False)
    axes[0].set(ylabel="interior, °C", ylim=(14, None))
    axes[1].set_ylabel("heater, 0 to 1")
    axes[2].plot(days, year.weather[week, 0], color="C2")
    axes[2].set_ylabel("outdoors, °C", color="C2")
    axes[2].set_xlabel("day of the year")
    prices = axes[2].twinx()
    prices.plot(days, year.price[week], color="C3")
    prices.set_ylabel("price, €/kWh", color="C3")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--plant", default="building", help="a plant file (default: built in)")
    parser.add_argument("--weather", help="a CSV file")
    parser.add_argument("--prices", help="a CSV file")
    parser.add_argument("--power", type=float, default=5.1, help="kW at u = 1 (default 5.1)")
    parser.add_argument(
        "--interior", type=int, default=1, help="its index in the state (default 1)"
    )
    parser.add_argument("--hours", type=int, help="stop early")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", help="save a winter week to this image; needs matplotlib")
    options = parser.parse_args()
    torch.set_num_threads(1)
    try:
        weather, price = generated_series()
        if options.weather:
            weather = load_series(options.weather, ["temp_c", "ghi_kw_m2"]).numpy()
        if options.prices:
            price = load_series(options.prices, "retail_eur_kwh").numpy()[:, 0]
        plant = load_plant(options.plant)
        year = Year(plant, weather[: options.hours], price, options.power, options.interior)
        runs = run_all(year, options.seed)
        print(table(year, runs))
        if options.plot:
            plot_week(year, runs).savefig(options.plot, dpi=90)
    except (ValueError, OSError, ImportError) as error:
        sys.exit(f"heating: error: {error}")


if __name__ == "__main__":
    main()
