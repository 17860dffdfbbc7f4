"""Plants derived from their physics, in SI units unless stated.

Each has standard normal noise. One that is not stable by itself carries a gentle LQR gain as K0.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .system import LinearSystem

GRAVITY = 9.81


def _sampled(name: str, A: Any, B: Any, dt: float, E: Any = None) -> LinearSystem:
    plant = LinearSystem.from_continuous(A, B, dt, E=E, name=name)
    return plant if plant.spectral_radius() < 0.99 else plant.replace(gain=plant.lqr(1.0, 30.0))


def leaky_tank() -> LinearSystem:
    """One tank that drains in proportion to its level: small enough for the theorem's bank."""
    return _sampled("leaky_tank", [[-1.0]], [[1.0]], 1.0)


def double_integrator() -> LinearSystem:
    """A unit mass pushed along a line. State: position, velocity."""
    return _sampled("double_integrator", [[0, 1], [0, 0]], [0, 1], 0.5)


def dc_motor() -> LinearSystem:
    """J ω' = k i − b ω and L i' = v − R i − k ω. State: speed, current. Action: voltage."""
    inertia, friction, constant, resistance, inductance = 0.02, 0.02, 0.1, 1.0, 0.1
    A = [
        [-friction / inertia, constant / inertia],
        [-constant / inductance, -resistance / inductance],
    ]
    return _sampled("dc_motor", A, [0, 1 / inductance], 0.1)


def spring_chain() -> LinearSystem:
    """Two unit masses in a chain from a wall, pushed at the far one. State: positions, speeds."""
    coupling = np.array([[2.0, -1.0], [-1.0, 1.0]])
    stiffness, damping = 1.0, 0.3
    A = np.block([[np.zeros((2, 2)), np.eye(2)], [-stiffness * coupling, -damping * coupling]])
    return _sampled("spring_chain", A, [0, 0, 0, 1], 0.5)


def three_tanks() -> LinearSystem:
    """Tanks in a row with a pump at each end. Flow is proportional to the difference in level."""
    pipe, drain = 0.2, 0.05
    A = pipe * np.array([[-1, 1, 0], [1, -2, 1], [0, 1, -1]]) - drain * np.eye(3)
    return _sampled("three_tanks", A, [[1, 0], [0, 0], [0, 1]], 1.0)


def inverted_pendulum() -> LinearSystem:
    """m l² θ'' = m g l θ + torque, near upright. State: angle, angular speed."""
    mass, length = 0.3, 1.0
    A = [[0, 1], [GRAVITY / length, 0]]
    return _sampled("inverted_pendulum", A, [0, 1 / (mass * length**2)], 0.1)


def cart_pole() -> LinearSystem:
    """A point mass balanced on a pushed cart. State: position, angle, and their rates."""
    cart, bob, length = 1.0, 0.2, 1.0
    A = np.eye(4, k=2)
    A[2, 1], A[3, 1] = -bob * GRAVITY / cart, (cart + bob) * GRAVITY / (cart * length)
    return _sampled("cart_pole", A, [0, 0, 1 / cart, -1 / (cart * length)], 0.2)


def satellite() -> LinearSystem:
    """Drift about a circular orbit (Clohessy-Wiltshire), with time in radians of that orbit.

    State: radial and along-track offset, and their rates. Action: thrust in both directions.
    """
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [3, 0, 0, 2], [0, 0, -2, 0]]
    return _sampled("satellite", A, [[0, 0], [0, 0], [1, 0], [0, 1]], 0.3)


def building() -> LinearSystem:
    """A heated house as a thermal circuit, in hours and °C. State: radiator, interior, walls.

    u = 1 is 5.1 kW, and E takes (outdoor temperature in °C, sunshine in kW/m²).
    """
    capacity = np.array([0.2, 0.8, 5.0])[:, None]  # kWh per °C
    radiator, surfaces, draught, insulation = 0.6, 0.8, 0.03, 0.07  # kW per °C
    flow = [
        [-radiator, radiator, 0],
        [radiator, -radiator - surfaces - draught, surfaces],
        [0, surfaces, -surfaces - insulation],
    ]
    outside = [[0, 0], [draught, 2.0], [insulation, 1.0]]  # the second column is m² of window
    return _sampled(
        "building", flow / capacity, [[5.1], [0], [0]] / capacity, 1.0, outside / capacity
    )


BUILT_IN: dict[str, Callable[[], LinearSystem]] = {
    make.__name__: make
    for make in (
        leaky_tank,
        double_integrator,
        dc_motor,
        spring_chain,
        three_tanks,
        inverted_pendulum,
        cart_pole,
        satellite,
        building,
    )
}
