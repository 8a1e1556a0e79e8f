"""The largest inputs that are read. Each lies far above real use."""

MAX_LINE_BYTES = 1 << 20
MAX_HEADER_BYTES = 4 << 20
MAX_RECORD_BYTES = 4 << 20
MAX_DOCUMENT_BYTES = 32 << 20  # of a file that is read whole: JSON, TOML or a table

# Recordings shrink at most about twentyfold, with Hatanaka and bzip2 together.
MAX_EXPANSION = 200
EXPANSION_ALLOWANCE_BYTES = 16 << 20
MAX_DECOMPRESSED_BYTES = 256 << 30
MAX_COMPRESSION_LAYERS = 4
