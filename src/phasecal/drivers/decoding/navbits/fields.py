"""Width, sign and scale of each broadcast parameter, which RTCM keeps as the satellites send them.

Sources: IS-GPS-200 (QZSS alike), the Galileo OS SIS ICD, the BeiDou B1I ICD, the GLONASS ICD 5.1.
"""

from math import pi

from phasecal.drivers.decoding.bits import Field


def _signed(bits: int, exponent: int, unit: float = 1.0) -> Field:
    return Field(bits, "signed", 2.0**exponent * unit)


def _sign_magnitude(bits: int, exponent: int, unit: float = 1.0) -> Field:
    return Field(bits, "sign-magnitude", 2.0**exponent * unit)


ANGLES = ("m0", "omega0", "i0", "omega", "delta_n", "omega_dot", "i_dot")  # sent in semicircles

_ORBIT = {
    "sqrt_a": Field(32, scale=2.0**-19),
    "eccentricity": Field(32, scale=2.0**-33),
    **dict.fromkeys(("m0", "i0", "omega0", "omega"), _signed(32, -31, pi)),
    "delta_n": _signed(16, -43, pi),
    "omega_dot": _signed(24, -43, pi),
    "i_dot": _signed(14, -43, pi),
    **dict.fromkeys(("cuc", "cus", "cic", "cis"), _signed(16, -29)),
    **dict.fromkeys(("crc", "crs"), _signed(16, -5)),
}

GPS_FIELDS = _ORBIT | {
    **dict.fromkeys(("toe_s", "toc_s"), Field(16, scale=16)),
    "af0": _signed(22, -31),
    "af1": _signed(16, -43),
    "af2": _signed(8, -55),
    "tgd1": _signed(8, -31),
    "week": Field(10),
    "ura": Field(4),
    "health": Field(6),
    "fit_flag": Field(1),
    "iodc": Field(10),
    "iodc_high": Field(2),
    **dict.fromkeys(("iodc_low", "iode", "iode_again"), Field(8)),
    **{f"alpha{n}": _signed(8, exponent) for n, exponent in enumerate((-30, -27, -24, -24))},
    **{f"beta{n}": _signed(8, exponent) for n, exponent in enumerate((11, 14, 16, 16))},
}

GALILEO_FIELDS = _ORBIT | {
    **dict.fromkeys(("toe_s", "toc_s"), Field(14, scale=60)),
    "af0": _signed(31, -34),
    "af1": _signed(21, -46),
    "af2": _signed(6, -59),
    **dict.fromkeys(("tgd1", "tgd2"), _signed(10, -32)),  # BGD E5a/E1 and E5b/E1
    "week": Field(12),
    "sent_s": Field(20),
    "iode": Field(10),
    "sisa": Field(8),
    "number": Field(6),
    **dict.fromkeys(("e1_health", "e5a_health", "e5b_health"), Field(2)),
    **dict.fromkeys(("e1_invalid", "e5a_invalid", "e5b_invalid"), Field(1)),
}

BEIDOU_FIELDS = _ORBIT | {
    **dict.fromkeys(("cuc", "cus", "cic", "cis"), _signed(18, -31)),
    **dict.fromkeys(("crc", "crs"), _signed(18, -6)),
    **dict.fromkeys(("toe_s", "toc_s"), Field(17, scale=8)),
    "af0": _signed(24, -33),
    "af1": _signed(22, -50),
    "af2": _signed(11, -66),
    **dict.fromkeys(("tgd1", "tgd2"), Field(10, "signed", 1e-10)),
    "week": Field(13),
    "ura": Field(4),
    "health": Field(1),
    **dict.fromkeys(("iode", "iodc"), Field(5)),
}

GLONASS_FIELDS = {
    **dict.fromkeys(("x", "y", "z"), _sign_magnitude(27, -11, 1e3)),
    **dict.fromkeys(("vx", "vy", "vz"), _sign_magnitude(24, -20, 1e3)),
    **dict.fromkeys(("ax", "ay", "az"), _sign_magnitude(5, -30, 1e3)),
    "gamma": _sign_magnitude(11, -40),
    "tau": _sign_magnitude(22, -30),
    "delta_tau": _sign_magnitude(5, -30),
    "tk_hours": Field(5, scale=3600),
    "tk_minutes": Field(6, scale=60),
    "tk_seconds": Field(1, scale=30),
    "tb_s": Field(7, scale=900),
    "health": Field(1),  # the top bit of Bn
    "age_days": Field(5),
    "day": Field(11),  # NT, from 1 in each four-year interval
    "slot": Field(5),
}
