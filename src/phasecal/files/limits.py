"""The largest inputs that are read. Each lies far above real use."""

from phasecal.errors import InputError

MAX_LINE_BYTES = 1 << 20
MAX_HEADER_BYTES = 4 << 20
MAX_RECORD_BYTES = 4 << 20
MAX_DOCUMENT_BYTES = 32 << 20  # of a file that is read whole: JSON, TOML or a table

# Recordings shrink at most about twentyfold, with Hatanaka and bzip2 together.
MAX_EXPANSION = 200
EXPANSION_ALLOWANCE_BYTES = 16 << 20
MAX_DECOMPRESSED_BYTES = 256 << 30
MAX_COMPRESSION_LAYERS = 4
MAX_XZ_MEMORY_BYTES = 128 << 20  # the strongest preset needs 65 MiB

MAX_ARCHIVE_FILES = 2000  # a week of quarter hours, with their navigation files
MAX_ARCHIVE_DEPTH = 2
MAX_TAR_HEADER_BYTES = 16 << 10  # of a long name or of attributes


def check_expansion(name: str, size_bytes: int, stored_bytes: float) -> None:
    """Refuse data that has grown beyond what recordings do."""
    allowed = EXPANSION_ALLOWANCE_BYTES + MAX_EXPANSION * stored_bytes
    if size_bytes > min(allowed, MAX_DECOMPRESSED_BYTES):
        raise InputError(
            f"{name}: it expands more than {MAX_EXPANSION} times or past "
            f"{MAX_DECOMPRESSED_BYTES >> 30} GiB, which no recording does; "
            "if you trust it, unpack it first"
        )
