"""Random surroundings, motion, links and long baselines for a scenario of the Monte Carlo."""

import math

import numpy as np

EARTH_RADIUS_M = 6_371e3


def field_conditions(scenario, moves):
    """Return the keys to change, and the names of the conditions that they bring."""
    random = np.random.default_rng([2018, scenario.seed])
    duration_s = scenario.duration_s
    near, surroundings = _surroundings(random, scenario)
    travel, motion = _motion(random, duration_s) if moves else ("motion none", {})
    link, losses = _link(random, duration_s)
    rover = _receiver(random) | surroundings | motion | _far_place(random)
    # The same total gradient, of which the satellites now share the larger part.
    total_ppm, own_share = scenario.atmosphere.ionosphere_ppm, random.uniform(0.25, 0.7)
    atmosphere = {
        "ionosphere_ppm": total_ppm * own_share,
        "ionosphere_common_ppm": total_ppm * math.sqrt(1 - own_share**2),
    }
    keys = {"rover": rover, "base": _receiver(random) | losses, "atmosphere": atmosphere}
    return keys | {"exact_doppler": True}, (near, travel, link)


def _receiver(random):
    return {
        "cn0_offset_db": random.uniform(-3, 3),
        "clock_wander": 10 ** random.uniform(-10, -8),
        "noise": {"doppler_mps": random.uniform(0.005, 0.02)},
        "weak_signals": {
            "phase_dbhz": random.uniform(25, 30),
            "unflagged_share": random.uniform(0, 0.1),
            "half_cycle_s": float(random.choice([0, 1.5])),
        },
    }


def _far_place(random):
    if random.random() > 0.2:
        return {}
    distance_m, bearing = random.uniform(20e3, 40e3), random.uniform(0, math.tau)
    rise_m = random.uniform(-150, 150) - distance_m**2 / (2 * EARTH_RADIUS_M)
    return {
        "offset_enu_m": [distance_m * math.sin(bearing), distance_m * math.cos(bearing), rise_m]
    }


def _surroundings(random, scenario):
    kind, duration_s = random.choice(["nothing", "nothing", "walls", "canopy"]), scenario.duration_s
    if kind == "walls":
        street_deg = random.uniform(0, 360)
        walls = [_wall(random, street_deg + side_deg) for side_deg in (90, 270)]
        return "near walls", {"obstructions": walls}
    if kind == "canopy":
        canopy = {"loss_db": random.uniform(2, 7), "cover": min(random.uniform(0.2, 1.3), 1.0)}
        if random.random() < 0.5:
            canopy |= {"at_s": random.uniform(0, duration_s / 2), "duration_s": duration_s / 3}
        return "near canopy", {"canopy": [canopy]}
    if random.random() < 0.7:
        return "near nothing", {}
    reflections = [
        {
            "at_s": random.uniform(0, duration_s),
            "duration_s": random.uniform(0, duration_s / 2),
            "satellites": [f"{random.choice(list('GRE'))}{random.integers(1, 25):02d}"],
            "extra_path_m": 10 ** random.uniform(0, 2),
            "rate_mps": random.uniform(0, 0.01),
            "loss_db": random.uniform(5, 18),
        }
        for _ in range(9)  # about a third of the satellites named are in view
    ]
    return "near reflectors", {"reflections": reflections}


def _wall(random, middle_deg):
    half_deg = random.uniform(30, 75)
    return {
        "azimuth_deg": [(middle_deg - half_deg) % 360, (middle_deg + half_deg) % 360],
        "elevation_deg": random.uniform(20, 55),
        "distance_m": random.uniform(4, 30),
        "reflection_loss_db": random.uniform(6, 18),
    }


def _motion(random, duration_s):
    kind = str(random.choice(["circle", "walk", "drive"]))
    if kind == "circle":
        return "motion circle", {"antenna_turns": True}
    # A long run goes slowly, to stay in its class of distance.
    top_mps = min(1.5 if kind == "walk" else 20.0, 3000 / duration_s)
    legs, speed_mps = [], 0.0
    while sum(leg["duration_s"] for leg in legs) < duration_s:
        next_mps = 0.0 if random.random() < 0.3 else top_mps * random.uniform(0.4, 1)
        change_s = 1 + abs(next_mps - speed_mps) / random.uniform(1, 3)
        speed_mps, turn_deg = next_mps, random.uniform(-180, 180) * (next_mps > 0)
        turn_s = 2 + math.radians(abs(turn_deg)) * speed_mps / 3  # at most 3 m/s² sideways
        legs += [
            {"duration_s": change_s, "speed_mps": speed_mps},
            {"duration_s": random.uniform(0.03, 0.2) * duration_s, "speed_mps": speed_mps},
            {"duration_s": turn_s, "speed_mps": speed_mps, "turn_deg": turn_deg},
        ]
    return f"motion {kind}", {
        "route": legs,
        "heading_deg": random.uniform(0, 360),
        "sway_m": 0.02 * (kind == "walk"),
        "circle_radius_m": 0.0,
        "antenna_turns": True,
    }


def _link(random, duration_s):
    if random.random() < 0.7:
        return "link whole", {}
    dropout = {"at_s": random.uniform(0, duration_s), "duration_s": random.uniform(0, 25)}
    return "link lossy", {
        "lost_epochs": random.uniform(0, 0.7),
        "lost_systems": random.uniform(0, 0.3),
        "dropouts": [dropout],
    }
