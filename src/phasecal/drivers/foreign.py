"""Naming the logs whose observations phasecal cannot decode, each with the way out."""

import re
from collections import Counter

_TO_RTCM = "have the receiver send RTCM 3 MSM7"
_BY_CONVBIN = f"convert it to RINEX with the maker's tool or RTKLIB's convbin, or {_TO_RTCM}"

# What each holds, how its messages begin, and the way out.
_FORMATS = {
    "NovAtel messages (ComNav's and Tersus's are alike)": (
        rb"\xaa\x44\x12\x1c|#RANGE(?:CMP\d?)?A,",
        _BY_CONVBIN,
    ),
    "Unicore messages": (rb"\xaa\x44\xb5|#OBSV(?:M|H|BASE)(?:CMP)?A,", _BY_CONVBIN),
    "Javad or Topcon GREIS messages": (rb"~~005", _BY_CONVBIN),
    "Hemisphere messages": (rb"\$BIN", _BY_CONVBIN),
    "SkyTraq messages": (rb"\r\n\xa0\xa1", _BY_CONVBIN),
    "the raw lines of Android's GnssLogger": (rb"\nRaw,\d", "switch on the app's RINEX log"),
    "u-blox's undocumented TRK-MEAS messages": (
        rb"\xb5\x62\x03\x10",
        "convert it to RINEX with RTKLIB's convbin",
    ),
}
_PATTERNS = {name: re.compile(pattern) for name, (pattern, _) in _FORMATS.items()}
_LONGEST_SIGNATURE = 16
_SEARCHED_BYTES = 1 << 20
# Three given bytes turn up by chance once in 16 MB, so this many in what is searched do not.
_LEAST_MESSAGES = 4


class ForeignMessages:
    """Counts signatures in the first bytes of a stream that has given no observations."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._tail = b""
        self._searched_bytes = 0

    def search(self, data: bytes) -> None:
        if self._searched_bytes < _SEARCHED_BYTES:
            text = self._tail + data[: _SEARCHED_BYTES - self._searched_bytes]
            for name, pattern in _PATTERNS.items():
                found = pattern.finditer(text)
                self._counts[name] += sum(each.end() > len(self._tail) for each in found)
            self._searched_bytes += len(data)
            self._tail = text[-_LONGEST_SIGNATURE:]

    def explanation(self) -> str | None:
        for name, count in self._counts.most_common(1):
            if count >= _LEAST_MESSAGES:
                return f"it holds {name}, which phasecal does not decode; {_FORMATS[name][1]}"
        return None
