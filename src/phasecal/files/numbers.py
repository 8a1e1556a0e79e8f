"""Numbers as Fortran, C and the locales of other countries print them."""

import re

# Text files are read byte by byte, so the minus sign of Nordic locales comes as three characters.
_UNICODE_MINUS = "\u2212".encode().decode("latin-1")
_DECIMAL_COMMA = re.compile(r"(?<![^\d +-]),(?=\d)")
_BARE_EXPONENT = re.compile(r"(?<=\d)(?=[-+]\d{3}\s*$)")  # Fortran drops the E for a third digit


def with_plain_signs(line: str) -> str:
    """Return a line of numbers with decimal points and ASCII minus signs, its columns kept."""
    line = line.replace(_UNICODE_MINUS, "-")
    return _DECIMAL_COMMA.sub(".", line) if "," in line else line


def read_number(text: str, limit: float) -> float:
    """Read a number whose size is below a limit. Anything else raises ValueError."""
    try:
        value = float(text)
    except ValueError:
        value = float(_BARE_EXPONENT.sub("E", with_plain_signs(text)).upper().replace("D", "E"))
    if not abs(value) < limit:
        raise ValueError(f"{text.strip()} is out of range")
    return value
