"""All that is near one antenna, and what its receiver makes of it."""

import numpy as np

from phasecal.arrays import Matrix, Vector
from phasecal.simulator.channels import Channels
from phasecal.simulator.motion import Motion
from phasecal.simulator.scenario import Receiver, Reflection
from phasecal.simulator.surroundings.distortion import Distortion, combined
from phasecal.simulator.surroundings.foliage import Foliage
from phasecal.simulator.surroundings.tracking_loops import Lock, TrackingLoops
from phasecal.simulator.surroundings.walls import among_walls


class Surroundings:
    def __init__(
        self, receiver: Receiver, channels: Channels, interval_s: float, random: np.random.Generator
    ) -> None:
        self._receiver, self._channels, self._interval_s = receiver, channels, interval_s
        self._walls = [each for each in receiver.obstructions if each.distance_m is not None]
        trees, loops = random.spawn(2)
        self._foliage = Foliage(receiver.canopy, channels, trees) if receiver.canopy else None
        self._loops = TrackingLoops(receiver.weak_signals, len(channels), loops)

    def receive(
        self, at_s: Vector, azimuth_deg: Matrix, sine: Matrix, open_dbhz: Matrix, motion: Motion
    ) -> tuple[Distortion, Lock]:
        azimuth_deg, sine = np.nan_to_num(azimuth_deg), np.nan_to_num(sine)
        parts = [self._reflected(each, at_s) for each in self._receiver.reflections]
        if self._walls:
            from_start = motion._replace(enu_m=motion.enu_m - self._receiver.offset_enu_m)
            wavelength_m = self._channels.wavelength_m
            parts.append(among_walls(self._walls, azimuth_deg, sine, wavelength_m, from_start))
        if self._foliage:
            speed_mps = np.linalg.norm(motion.velocity_enu_mps, axis=1)
            parts.append(self._foliage.distortion(at_s, self._interval_s, sine, speed_mps))
        if not parts:
            zero, every = np.zeros_like(sine), np.ones(sine.shape, np.bool_)
            untouched = Distortion(zero, zero, zero, zero, zero, zero)
            return untouched, Lock(every, every, ~every, zero, ~every)
        distortion = combined(parts)
        cn0_dbhz = open_dbhz - distortion.loss_db
        return distortion, self._loops.follow(at_s, self._interval_s, cn0_dbhz, distortion)

    def _reflected(self, reflection: Reflection, at_s: Vector) -> Distortion:
        on = self._channels.during((reflection,), at_s).astype(np.float64)
        extra_m = reflection.extra_path_m + reflection.rate_mps * (at_s[:, None] - reflection.at_s)
        return Distortion(
            on * reflection.loss_db,
            on * extra_m,
            on * extra_m,
            on * reflection.rate_mps,
            0 * on,
            -on / 2,
        )
