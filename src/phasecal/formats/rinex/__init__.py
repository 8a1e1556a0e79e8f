"""RINEX: versions 2, 3 and 4 are read, and 3.04 is written."""

from phasecal.formats.rinex.header import is_rinex, is_rinex_navigation, is_rinex_observations
from phasecal.formats.rinex.navigation_reader import read_navigation
from phasecal.formats.rinex.navigation_writer import open_navigation_writer, write_navigation
from phasecal.formats.rinex.observation_reader import read_observations
from phasecal.formats.rinex.observation_writer import write_observations

__all__ = [
    "is_rinex",
    "is_rinex_navigation",
    "is_rinex_observations",
    "open_navigation_writer",
    "read_navigation",
    "read_observations",
    "write_navigation",
    "write_observations",
]
