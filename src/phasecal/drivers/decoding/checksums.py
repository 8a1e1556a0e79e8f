"""The checksums of the wire protocols, one message at a time."""

from binascii import crc_hqx
from itertools import accumulate

CRC16_POLYNOMIAL = 0x11021
CRC24Q_POLYNOMIAL = 0x1864CFB


def crc_table(polynomial: int) -> list[int]:
    """Return the remainder of each byte, most significant bit first."""
    width = polynomial.bit_length() - 1
    table = []
    for byte in range(256):
        remainder = byte << (width - 8)
        for _ in range(8):
            remainder <<= 1
            if remainder >> width:
                remainder ^= polynomial
        table.append(remainder)
    return table


CRC24Q_TABLE = crc_table(CRC24Q_POLYNOMIAL)


def ubx_checksum(data: bytes) -> bytes:
    """Return the two Fletcher bytes of a UBX frame's class, id, length and payload."""
    return bytes((sum(data) & 0xFF, sum(accumulate(data)) & 0xFF))


def byte_sum(data: bytes) -> int:
    """Return the checksum of a Trimble packet's status, type, length and data."""
    return sum(data) & 0xFF


def crc16(data: bytes) -> int:
    """Return the CRC of an SBF block from its ID field on."""
    return crc_hqx(data, 0)


def crc24q(data: bytes) -> int:
    """Return the CRC of RTCM 3 frames and Galileo pages."""
    remainder = 0
    for byte in data:
        remainder = (remainder << 8 & 0xFFFFFF) ^ CRC24Q_TABLE[remainder >> 16 ^ byte]
    return remainder
