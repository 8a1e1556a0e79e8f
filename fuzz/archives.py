"""Zip and tar archives."""

import io
import lzma
import tarfile
import zipfile
from contextlib import closing

from phasecal.files.archives import Unpacked
from phasecal.files.reading import read_blocks


def archive(path):
    data = bytearray(path.read_bytes())
    for start in range(0, len(data) - 511, 512):  # or no changed tar header would be looked at
        if data[start + 257 : start + 262] == b"ustar":
            data[start + 148 : start + 156] = b" " * 8
            data[start + 148 : start + 156] = b"%06o\0 " % sum(data[start : start + 512])
    path.write_bytes(data)
    with closing(Unpacked(path)) as unpacked:
        for file in unpacked.files:
            for _ in read_blocks(file):
                pass


def archive_seeds():
    zipped, tarred = io.BytesIO(), io.BytesIO()
    with zipfile.ZipFile(zipped, "w", zipfile.ZIP_DEFLATED) as packed:
        packed.writestr("a", b"first" * 9)
        packed.writestr("folder/b", b"second")
    yield zipped.getvalue()
    yield lzma.compress(b"text" * 9, preset=0)
    for layout in (tarfile.GNU_FORMAT, tarfile.PAX_FORMAT):
        tarred.seek(0)
        with tarfile.open(fileobj=tarred, mode="w", format=layout) as packed:
            entry = tarfile.TarInfo("long" * 30)
            entry.size = len(zipped.getvalue())
            packed.addfile(entry, io.BytesIO(zipped.getvalue()))
        yield tarred.getvalue()[:2560]
