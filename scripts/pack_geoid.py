"""Make the built-in geoid from PROJ's egm96_15.gtx: python scripts/pack_geoid.py GTX"""

import lzma
import sys
from pathlib import Path

import numpy as np

from phasecal.gnss.maps import geoid

GTX_HEADER_BYTES = 40

heights_m = np.fromfile(sys.argv[1], ">f4", offset=GTX_HEADER_BYTES).reshape(geoid.SHAPE)
differences = np.diff(np.round(heights_m / geoid.STEP_M), axis=1, prepend=0)
assert np.abs(differences).max() < 128
packed = lzma.compress(differences.astype(np.int8).tobytes())
Path(geoid.__file__).with_name("egm96.xz").write_bytes(packed)
