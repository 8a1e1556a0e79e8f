"""What to tell a user, given the account of a run's observations."""

from collections.abc import Iterator, Sequence

import numpy as np

from phasecal.arrays import Integers
from phasecal.gnss.diagnosis.account import Fate, ObservationAccount
from phasecal.gnss.signals import (
    BAND_COUNT,
    POSITIONING_SYSTEMS,
    SYSTEM_NAMES,
    band_name,
    satellite_name,
    signal_name,
    system_of_band,
)
from phasecal.gnss.time import to_iso

_NOTABLE_SHARE = 0.3  # of a system or band; a satellite or two without an orbit is everyday
_NOTABLE_PPP_SHARE = 0.01  # products are chosen, so the choice may be a poor one
_CAUSAL_SHARE = 0.15  # of all observations
_USEFUL_ELEVATION_DEG = 10.0  # what lies lower is no loss
_LISTED_SATELLITES = 8
_SYSTEM_OF_BAND = system_of_band(np.arange(BAND_COUNT))

# Many a receiver lacks a band and does well. Sound observations go unsolved as others are lost.
_AFTER_OTHERS = {Fate.NOT_TRACKED_BY_ROVER: 1, Fate.NOT_TRACKED_BY_BASE: 1, Fate.UNSOLVED: 2}
_CAUSES = {
    Fate.REJECTED: "were rejected as outliers; check {assumed}, and look for reflections",
    Fate.MASKED: "were below the mask of {mask_deg:g} degrees; lower --mask",
    Fate.INCONSISTENT: "contradict their labels or time tags; convert the receiver's log again",
    Fate.NO_BASE_EPOCH: "had no base epoch within --max-age; check the base's span and its link",
    Fate.NOT_TRACKED_BY_ROVER: "were tracked only by the base; enable them, or clear the sky",
    Fate.NOT_TRACKED_BY_BASE: "were tracked only by the rover; use a base that sends them",
    Fate.UNHEALTHY: "were of satellites that their navigation data marks as unhealthy",
    Fate.NO_ORBIT: "had no {orbits}{span}; {give_orbits}",
    Fate.NO_CHANNEL: "had no GLONASS channel; give GLONASS navigation data with --nav",
    Fate.NO_ROVER_PHASE: "had no phase{at_rover}; check the antenna, and that phases are logged",
    Fate.NO_BASE_PHASE: "had no phase at the base; check its antenna and its messages",
    Fate.UNLIKE_CODES: "were tracked on other codes than the rest of their band; use one code",
    Fate.ONE_BAND: "lacked code and phase on two bands; check the receiver and --signals",
    Fate.ECLIPSED: "were of satellites in a turn or an eclipse, whose attitude is not known",
    Fate.UNSOLVED: "were sound, but too few in their epoch or at odds with each other",
}


def remediable_losses(account: ObservationAccount) -> list[str]:
    """Return a line for each system or band that lost much to something the user can supply."""
    return [*_without_orbits(account), *_without_channels(account), *_on_unlike_codes(account)]


def main_losses(account: ObservationAccount, bands: Integers | None = None) -> str:
    """Say where most was lost, of all bands or of some, or else that little was."""
    chosen = np.arange(BAND_COUNT) if bands is None else bands
    counts = _totals(account, chosen)
    if not counts.any():
        return "no receiver has observations of the chosen signals; check --signals"
    shares = counts / counts.sum()
    losses = sorted(_CAUSES, key=lambda fate: (_AFTER_OTHERS.get(fate, 0), -shares[fate]))
    causes = [fate for fate in losses if shares[fate] >= _CAUSAL_SHARE][:2]
    satellites = _mean_satellites(account, chosen)
    if not causes:
        return f"little was lost, and {satellites}"
    told = [
        f"{100 * shares[fate]:.0f} % of the observations{_where(account, fate, chosen)} "
        + _CAUSES[fate].format_map(_wording(account))
        for fate in causes
    ]
    return ". ".join([*told, f"O{satellites[1:]}"] if counts[Fate.USED] else told)


def has_main_loss(account: ObservationAccount) -> bool:
    counts = _totals(account, np.arange(BAND_COUNT))
    return bool(counts.any() and counts[1:].max() >= _CAUSAL_SHARE * counts.sum())


def _wording(account: ObservationAccount) -> dict[str, object]:
    ends_ns = [end_ns for span_ns in account.without_orbit_ns.values() for end_ns in span_ns]
    words = {
        "mask_deg": account.mask_deg,
        "at_rover": " at the rover" * account.is_of_pair,
        "span": _between(ends_ns),
        "assumed": "the base position",
        "orbits": "navigation data",
        "give_orbits": "give the ephemerides with --nav",
    }
    if account.is_of_ppp:
        words["assumed"] = "that orbits and clocks are of one product"
        words["orbits"] = "orbit or clock in --sp3 and --clk"
        words["give_orbits"] = "give products that cover them, or ephemerides with --nav"
    return words


def _between(times_ns: Sequence[int]) -> str:
    ends = [to_iso(pick(times_ns))[:19] for pick in (min, max) if times_ns]
    return " between {} and {}".format(*ends) if ends else ""


def _totals(account: ObservationAccount, bands: Integers) -> Integers:
    counts: Integers = account.counts[bands].sum(axis=0)
    if account.mask_deg <= _USEFUL_ELEVATION_DEG and counts.sum() > counts[Fate.MASKED]:
        counts[Fate.MASKED] = 0
    return counts


def _mean_satellites(account: ObservationAccount, bands: Integers) -> str:
    used = account.counts[bands, Fate.USED]
    by_system = np.zeros(POSITIONING_SYSTEMS + 2)
    np.maximum.at(by_system, _SYSTEM_OF_BAND[bands], used)
    signals = ", ".join(map(band_name, bands[used > 0].tolist()))
    mean = by_system.sum() / max(account.epochs, 1)
    return f"on average {mean:.0f} satellites were left, on {signals}"


def _where(account: ObservationAccount, fate: Fate, bands: Integers) -> str:
    """Name the systems or bands that bear most of a loss, unless it is spread over all."""
    counts = account.counts[bands]
    is_present, is_hit = counts.any(axis=1), 2 * counts[:, fate] > counts.sum(axis=1)
    if (
        fate == Fate.MASKED
        or (is_hit == is_present).all()
        or 2 * counts[is_hit, fate].sum() < counts[:, fate].sum()
    ):
        return ""
    names, system = list[str](), _SYSTEM_OF_BAND[bands]
    for each in np.unique(system[is_hit]).tolist():
        is_whole = is_hit[(system == each) & is_present].all()
        hit = bands[is_hit & (system == each)].tolist()
        names += [SYSTEM_NAMES[each]] if is_whole else map(band_name, hit)
    return f" ({', '.join(names)})"


def _share(account: ObservationAccount, bands: Integers, fate: Fate) -> float:
    """Return a loss's share of what would otherwise have got as far as the estimator."""
    counts = account.counts[bands].sum(axis=0)
    if account.is_of_ppp:  # it looks for two bands first
        counts[[Fate.NO_ROVER_PHASE, Fate.ONE_BAND]] = 0
    reached = counts[Fate.USED] + counts[Fate.REJECTED] + counts[fate:].sum()
    return float(counts[fate] / max(reached, 1))


def _bands_of(system: int) -> Integers:
    return np.flatnonzero(system == _SYSTEM_OF_BAND)


def _without_orbits(account: ObservationAccount) -> Iterator[str]:
    shares = [
        _share(account, _bands_of(each), Fate.NO_ORBIT) for each in range(POSITIONING_SYSTEMS)
    ]
    lack, remedy = map(_wording(account).get, ("orbits", "give_orbits"))
    if wholly := [SYSTEM_NAMES[system] for system, share in enumerate(shares) if share == 1]:
        yield f"{', '.join(wholly)}: unused, because there is no {lack} for this time; {remedy}"
    for system, share in enumerate(shares):
        if (_NOTABLE_PPP_SHARE if account.is_of_ppp else _NOTABLE_SHARE) <= share < 1:
            yield (
                f"{SYSTEM_NAMES[system]}: {100 * share:.0f} % unused, because there is no "
                f"{lack} {_extent(account, system)}; {remedy}"
            )


def _extent(account: ObservationAccount, system: int) -> str:
    lacking = [
        name
        for name in map(
            satellite_name, np.flatnonzero(account.satellites[:, Fate.NO_ORBIT]).tolist()
        )
        if name[0] == band_name(int(_bands_of(system)[0]))[0]
    ]
    which = (
        " ".join(lacking) if len(lacking) <= _LISTED_SATELLITES else f"{len(lacking)} satellites"
    )
    return f"for {which}{_between(account.without_orbit_ns.get(system, ()))}"


def _without_channels(account: ObservationAccount) -> Iterator[str]:
    for system in range(POSITIONING_SYSTEMS):
        if (share := _share(account, _bands_of(system), Fate.NO_CHANNEL)) >= _NOTABLE_SHARE:
            yield (
                f"{SYSTEM_NAMES[system]}: {100 * share:.0f} % unused, because the satellites' "
                "channels are not known; give its navigation data with --nav"
            )


def _on_unlike_codes(account: ObservationAccount) -> Iterator[str]:
    for band, signals in sorted(account.signals.items()):
        if (share := _share(account, np.array([band]), Fate.UNLIKE_CODES)) >= _NOTABLE_SHARE:
            rover, base = (" or ".join(map(signal_name, sorted(each))) for each in signals)
            yield (
                f"{band_name(band)}: {100 * share:.0f} % unused, because the rover has them as "
                f"{rover} and the base as {base}, unlike the rest of the band, and codes may "
                "differ by a quarter cycle; have each receiver track all satellites on one code"
            )
