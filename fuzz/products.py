"""Product files and saved states: each is read, and what was read is used."""

import numpy as np

from phasecal.formats.products import load_products
from phasecal.gnss.time import from_calendar
from phasecal.ppp.state_file import load_state

SEED_ORBITS = __file__.replace("products.py", "seeds/product.sp3")
TIME_NS = from_calendar(2020, 6, 25, 0, 1)
MARKS = {
    b"%c": "sp3", b"CLOCK": "clk", b"ANTEX": "antex", b"%=BIA": "bias", b"MJD": "erp",
    b"$$": "blq", b"METEO": "met", b"%=TRO": "tro", b"% lat": "gpt2",
}  # fmt: skip


def product(path):
    head = path.read_bytes()[:100]
    if head.startswith(b"{"):
        load_state(path)
        return
    kind = next((kind for mark, kind in MARKS.items() if mark in head), "gmf")
    files = {"sp3": [SEED_ORBITS]} if kind == "clk" else {}
    products = load_products(**files, **{kind: path if kind in ("gpt2", "gmf") else [path]})
    if products.orbits:
        products.orbits.states(np.array([1, 2], np.int16), TIME_NS, np.zeros(2))
    if products.gpt2:
        products.gpt2.at(59_025, 0.9, 0.1, 50.0)
    products.antennas.range_correction_m("ROOF", 1, np.ones(1), np.ones(1))
