"""The navigation messages as satellites send them, with parity, in the words of UBX-RXM-SFRBX."""

from collections.abc import Iterator

from phasecal.drivers.decoding.checksums import crc24q
from phasecal.drivers.decoding.navbits import beidou, galileo, glonass, gps
from phasecal.drivers.encoding.parameters import (
    glonass_values,
    kepler_values,
    moscow_time_ns,
    system_time,
    to_bits,
)
from phasecal.gnss.ephemeris import Ephemeris, GlonassEphemeris, KeplerEphemeris, Klobuchar
from phasecal.gnss.signals import BEIDOU, GALILEO, GPS, is_beidou_geo, system_of
from phasecal.gnss.time import DAY_NS, SECOND_NS, leap_seconds

_FRAME_S = 30
# IS-GPS-200 table 20-XIV, over the last two bits of the previous word and the 24 data bits.
_LNAV_PARITY_MASKS = (0x2EC7CD2, 0x1763E69, 0x2BB1F34, 0x15D8F9A, 0x1AEC7CD, 0x22DEA27)
_IONOSPHERE_PAGE = 0x78  # data ID 1 and satellite ID 56
_GLONASS_M = 1 << 8
_SAR_SPARE = 0x2AAAAA


def subframes(ephemeris: Ephemeris, time_ns: int) -> list[list[int]]:
    """Return the subframes, pages or strings of an ephemeris, in the frame of this time."""
    if isinstance(ephemeris, GlonassEphemeris):
        return list(_glonass_strings(ephemeris, time_ns))
    system = system_of(ephemeris.satellite)
    week, second = system_time(system, time_ns)
    build = {GALILEO: _inav_pages, BEIDOU: _beidou_subframes}.get(system, _lnav_subframes)
    return list(build(ephemeris, week, int(second) // _FRAME_S * _FRAME_S))


def ionosphere_subframe(klobuchar: Klobuchar, time_ns: int) -> list[int]:
    values = {f"alpha{n}": value for n, value in enumerate(klobuchar.alpha)}
    values |= {f"beta{n}": value for n, value in enumerate(klobuchar.beta)}
    leap_s = leap_seconds(time_ns)  # now, and after the next leap second
    data = _IONOSPHERE_PAGE << 184 | to_bits(gps.IONOSPHERE, values) | leap_s << 40 | leap_s << 16
    return _lnav_subframe(4, int(system_time(GPS, time_ns)[1]) // _FRAME_S * _FRAME_S, data)


def lnav_words(data_words: list[int]) -> list[int]:
    """Add parity to ten words of 24 bits.

    A word after one that ends in 1 has its data inverted on the air. u-blox inverts it back whole,
    which leaves the parity inverted.
    """
    words, previous = [], 0
    for place, data in enumerate(data_words):
        if place in (1, 9):  # their last two data bits are chosen to make the word end in 00
            choices = (data & ~3 | bits for bits in range(4))
            data = next(each for each in choices if not _lnav_parity(previous, each) & 3)
        parity = _lnav_parity(previous, data)
        words.append(data << 6 | (parity ^ 63 if previous & 1 else parity))
        previous = parity & 3
    return words


def beidou_words(first: int, rest: int) -> list[int]:
    """Add BCH(15,11) parity to the 26 bits of the first word and the 198 of the other nine."""
    words = [first << 4 | _bch_parity(first & 0x7FF)]
    for data in _split(rest, 9, 22):
        words.append(data << 8 | _bch_parity(data >> 11) << 4 | _bch_parity(data & 0x7FF))
    return words


def _lnav_subframes(ephemeris: KeplerEphemeris, week: int, start_s: int) -> Iterator[list[int]]:
    values = kepler_values(ephemeris) | {"week": week}
    for number, layout in enumerate(gps.SUBFRAMES, start=1):
        yield _lnav_subframe(number, start_s, to_bits(layout, values))


def _lnav_subframe(number: int, start_s: int, data: int) -> list[int]:
    handover = (start_s // 6 + number) << 7 | number << 2  # it states when the next one begins
    return lnav_words([0x8B << 16, handover, *_split(data, 8, 24)])


def _lnav_parity(previous: int, data: int) -> int:
    parity = 0
    for mask in _LNAV_PARITY_MASKS:
        parity = parity << 1 | ((previous << 24 | data) & mask).bit_count() & 1
    return parity


def _inav_pages(ephemeris: KeplerEphemeris, week: int, start_s: int) -> Iterator[list[int]]:
    values = kepler_values(ephemeris) | {"week": week, "sent_s": start_s + 25}
    words = {kind: to_bits(layout, values) for kind, layout in enumerate(galileo.WORDS, start=1)}
    leap_s = leap_seconds(ephemeris.toe_ns)
    words[6] = leap_s << 58 | leap_s << 23 | (start_s + 5) << 3  # UTC, and the time of week
    for kind in (2, 4, 6, 1, 3, 5):  # as on E1-B
        word = kind << 122 | words[kind]
        even = word >> 16
        odd = (2 << 16 | word & 0xFFFF) << 64 | _SAR_SPARE << 2
        odd = odd << 24 | crc24q((even << 82 | odd).to_bytes(25))
        page = even << 256 - galileo.EVEN_BITS | odd << 128 - galileo.ODD_BITS
        # Older firmware appends a ninth word, and RTKLIB 2.4.3 insists on it.
        yield [*_split(page, 8, 32), 0]


def _beidou_subframes(ephemeris: KeplerEphemeris, week: int, start_s: int) -> Iterator[list[int]]:
    is_d2 = is_beidou_geo(ephemeris.satellite)
    layout, sizes = (beidou.D2, beidou.D2_PART_BITS) if is_d2 else (beidou.D1, beidou.D1_PART_BITS)
    message, left = to_bits(layout, kepler_values(ephemeris) | {"week": week}), layout.bits
    for part in range(1, max(sizes) + 1):
        bits = sizes.get(part, 0)
        left -= bits
        data = message >> left & (1 << bits) - 1
        if is_d2:
            subframe, second, data = (
                1,
                start_s + 3 * (part - 1),
                (part << bits | data) << 182 - bits,
            )
        else:
            subframe, second = part, start_s + 6 * (part - 1)
        yield beidou_words(
            0x712 << 15 | subframe << 8 | second >> 12, (second & 0xFFF) << 186 | data
        )


def _bch_parity(data: int) -> int:
    remainder = data << 4
    for bit in range(10, -1, -1):
        if remainder >> bit + 4 & 1:
            remainder ^= 0b10011 << bit
    return remainder


def _glonass_strings(ephemeris: GlonassEphemeris, time_ns: int) -> Iterator[list[int]]:
    values = glonass_values(ephemeris, time_ns)
    superframe, frame = divmod(moscow_time_ns(time_ns) % DAY_NS // (_FRAME_S * SECOND_NS), 5)
    for number, layout in enumerate(glonass.STRINGS, start=1):
        string = number << 80 | to_bits(layout, values) | (_GLONASS_M if number == 4 else 0)
        for check, mask in enumerate(glonass.HAMMING_MASKS):
            string |= ((string & mask).bit_count() & 1) << check
        yield [*_split(string << 96 - glonass.STRING_BITS, 3, 32), superframe + 1 << 16 | frame + 1]


def _split(value: int, count: int, bits: int) -> list[int]:
    return [value >> bits * place & (1 << bits) - 1 for place in reversed(range(count))]
