"""How a receiver moves and turns. Level vectors are complex here: north + i east."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from phasecal.arrays import Matrix, Vector
from phasecal.simulator.scenario import Receiver

_STEP_M = 0.75  # of a walker, who bounces with each step and leans with each stride
# Exact to a nanometre in a kilometre over the two turns that a leg may hold.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(20)


class Motion(NamedTuple):
    """Of the marker, in the site's frame, with one row for each instant."""

    enu_m: Matrix
    velocity_enu_mps: Matrix
    yaw_rad: Vector  # of the antenna, clockwise from above and not wrapped
    yaw_radps: Vector


def motion(receiver: Receiver, at_s: Vector) -> Motion:
    """Add up a straight line, a level circle and a route."""
    turn_radps = math.tau / receiver.circle_period_s
    sine, cosine, level = np.sin(turn_radps * at_s), np.cos(turn_radps * at_s), np.zeros_like(at_s)
    circle_m = receiver.circle_radius_m * np.column_stack([sine, 1 - cosine, level])
    circling_mps = receiver.circle_radius_m * turn_radps * np.column_stack([cosine, sine, level])
    line_m = np.outer(at_s, receiver.velocity_enu_mps) + receiver.offset_enu_m
    follows = receiver.antenna_turns
    yaw_radps = math.radians(receiver.spin_dps)
    yaw_radps -= turn_radps * (follows and receiver.circle_radius_m > 0)
    steady = Motion(
        line_m + circle_m,
        circling_mps + receiver.velocity_enu_mps,
        yaw_radps * at_s,
        yaw_radps + level,
    )
    if not receiver.route:
        return steady
    route = _along_route(receiver, at_s)
    return Motion(
        steady.enu_m + route.enu_m,
        steady.velocity_enu_mps + route.velocity_enu_mps,
        steady.yaw_rad + follows * route.yaw_rad,
        steady.yaw_radps + follows * route.yaw_radps,
    )


def _along_route(receiver: Receiver, at_s: Vector) -> Motion:
    """Within a leg, speed and heading change steadily. After the last they stay as they are."""
    legs = receiver.route
    duration_s = np.array([leg.duration_s for leg in legs])
    start_s = np.append(0.0, np.cumsum(duration_s))
    start_mps = np.array([0.0, *(leg.speed_mps for leg in legs)])
    start_rad = np.radians(np.cumsum([receiver.heading_deg, *(leg.turn_deg for leg in legs)]))
    rates = (np.append(np.diff(each) / duration_s, 0.0) for each in (start_mps, start_rad))
    table = np.array([start_mps, start_rad, *rates])
    start_m = np.append(0.0, np.cumsum(_displacement_m(table[:, :-1], duration_s)))
    start_path_m = np.append(0.0, np.cumsum((start_mps[:-1] + start_mps[1:]) / 2 * duration_s))

    leg = np.maximum(np.searchsorted(start_s, at_s, "right") - 1, 0)
    since_s = np.maximum(at_s - start_s[leg], 0.0)
    first_mps, first_rad, gain_mps2, turn_radps = table[:, leg]
    speed_mps, heading_rad = first_mps + gain_mps2 * since_s, first_rad + turn_radps * since_s
    forward = np.exp(1j * heading_rad)
    step_rad = math.tau / _STEP_M * (start_path_m[leg] + (first_mps + speed_mps) / 2 * since_s)
    step_radps, sway_m = math.tau / _STEP_M * speed_mps, receiver.sway_m
    lean_m = 1j * sway_m * np.sin(step_rad / 2)
    lean_mps = 1j * sway_m * np.cos(step_rad / 2) * step_radps / 2
    level_m = start_m[leg] + _displacement_m(table[:, leg], since_s) + lean_m * forward
    level_mps = (speed_mps + lean_mps + 1j * turn_radps * lean_m) * forward
    return Motion(
        np.column_stack([level_m.imag, level_m.real, sway_m * np.sin(step_rad)]),
        np.column_stack([level_mps.imag, level_mps.real, sway_m * np.cos(step_rad) * step_radps]),
        heading_rad,
        turn_radps,
    )


def _displacement_m(legs: Matrix, since_s: Vector) -> NDArray[np.complex128]:
    first_mps, first_rad, gain_mps2, turn_radps = legs
    at_s = np.outer((_NODES + 1) / 2, since_s)
    velocity_mps = (first_mps + gain_mps2 * at_s) * np.exp(1j * (first_rad + turn_radps * at_s))
    moved_m: NDArray[np.complex128] = _WEIGHTS @ velocity_mps * since_s / 2
    return moved_m
