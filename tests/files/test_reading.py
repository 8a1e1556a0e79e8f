import bz2
import gzip
import io
import lzma
import subprocess
import sys
import threading
import zipfile

import ncompress
import numpy as np
import pytest

from phasecal.errors import InputError
from phasecal.files import compression
from phasecal.files.reading import open_input, read_blocks, read_lines
from tests.support import recording

TEXT = "".join(f"line {number} {number**3}\n" for number in range(40_000)).encode()


def zipped(data, names=("station.obs",), method=zipfile.ZIP_DEFLATED):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", method) as writer:
        for name in names:
            writer.writestr(name, data)
    return archive.getvalue()


PACKERS = {
    "xz": lambda data: lzma.compress(data, preset=0),
    "gzip": lambda data: gzip.compress(data, 1),
    "gzip members": lambda data: (
        gzip.compress(data[:999]) + gzip.compress(data[999:], 1) + bytes(9)
    ),
    "gzip twice": lambda data: gzip.compress(gzip.compress(data, 1), 1),
    "bzip2": lambda data: bz2.compress(data, 1),
    "bzip2 streams": lambda data: bz2.compress(data[:999]) + bz2.compress(data[999:], 1),
    "Z": lambda data: ncompress.compress(data),
    "zip": zipped,
    "zip from a Mac": lambda data: zipped(data, ("day/", "day/a.obs", "__MACOSX/._a.obs")),
    "byte-order mark": lambda data: b"\xef\xbb\xbf" + data,
    "UTF-16": lambda data: data.decode().encode("utf-16"),
    "UTF-16 with no mark": lambda data: data.decode().encode("utf-16-be"),
}


@pytest.fixture
def saved(tmp_path):
    def save(data):
        path = tmp_path / "any name.txt"
        path.write_bytes(data)
        return path

    return save


def plain(path):
    with open_input(path) as file:
        return file.read()


@pytest.mark.parametrize("form", PACKERS)
def test_packing_is_found_from_the_content(saved, form, caplog):
    assert plain(saved(PACKERS[form](TEXT))) == TEXT
    assert not caplog.text


@pytest.mark.parametrize("form", ["gzip", "bzip2", "zip"])
def test_cut_archive_gives_what_came_before_with_a_warning(saved, form, caplog):
    packed = PACKERS[form](TEXT)
    data = plain(saved(packed[: len(packed) * 3 // 4]))
    assert TEXT.startswith(data)
    assert len(data) > len(TEXT) // 2
    assert caplog.text.count("cut off") == 1


@pytest.mark.parametrize("form", ["gzip", "bzip2", "zip"])
def test_damaged_archive_is_refused(saved, form):
    packed = bytearray(PACKERS[form](TEXT))
    packed[len(packed) // 2] ^= 0xFF
    with pytest.raises(InputError, match=r"any name\.txt: cannot unpack"):
        plain(saved(packed))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (zipped(b"x", ("a.obs", "a.nav")), "holds 2 files"),
        (zipped(b"x", ("[Content_Types].xml", "xl/workbook.xml")), "saved as CSV"),
        (zipped(b"x", method=zipfile.ZIP_BZIP2), "not deflate"),
        (b"7z\xbc\xaf and so on", "unpack it first"),
    ],
    ids=["two files", "workbook", "method", "7z"],
)
def test_archive_that_is_not_read_says_why(saved, data, cause):
    with pytest.raises(InputError, match=cause):
        plain(saved(data))


def test_endless_nesting_is_refused(saved):
    data = b"text"
    for _ in range(8):
        data = gzip.compress(data)
    with pytest.raises(InputError, match="too many layers"):
        plain(saved(data))


@pytest.mark.parametrize("start", [b"\xff\xfe", b"\xfe\xff", b"\x1f\x8b", b"BZh", b"\x1f\x9d\x01"])
def test_log_that_begins_like_a_signature_by_chance_is_unchanged(saved, start):
    data = start + np.random.default_rng(1).bytes(2000)
    assert plain(saved(data)) == data


@pytest.mark.parametrize("end", [b"\r\n", b"\r", b"\r\r\n"])
def test_line_ends_of_every_system_give_the_same_lines(saved, end, monkeypatch):
    monkeypatch.setattr(compression, "BLOCK_BYTES", 7)  # so that ends straddle blocks
    lines = ["a" * (number % 11 + 1) for number in range(400)]
    assert list(read_lines(saved(end.join(map(str.encode, lines)) + end + b"\x1a"))) == lines


def test_missing_file_and_folder_are_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.obs: no such file"):
        plain(tmp_path / "absent.obs")
    with pytest.raises(InputError, match="is a folder"):
        plain(tmp_path)


def test_progress_rises_to_one(saved):
    fractions = []
    for _ in read_blocks(saved(TEXT), fractions.append):
        pass
    assert fractions == sorted(fractions)
    assert fractions[0] < 0.5
    assert fractions[-1] == 1


def test_reader_that_stops_early_leaves_no_thread(saved):
    before = set(threading.enumerate())
    hatanaka = recording("baselines/toulouse/TLSE00FRA_R_20241900000_15M_01S_MO.crx.gz")
    for path in (hatanaka, saved(ncompress.compress(TEXT * 4))):
        with open_input(path) as file:
            assert file.read(10)
            assert set(threading.enumerate()) - before
        assert not set(threading.enumerate()) - before


def test_program_that_abandons_a_reader_ends_cleanly(saved):
    script = "import sys, phasecal.files.reading as r; b = r.read_blocks(sys.argv[1]); next(b)"
    path = saved(ncompress.compress(TEXT * 4))
    done = subprocess.run([sys.executable, "-c", script, path], capture_output=True, check=False)
    assert (done.returncode, done.stderr) == (0, b"")


def test_damage_under_another_layer_is_still_reported(saved):
    packed = bytearray(gzip.compress(ncompress.compress(TEXT), 1))
    packed[-6] ^= 1  # in the checksum
    with pytest.raises(InputError, match="gzip data: incorrect data check"):
        plain(saved(packed))
    with pytest.raises(InputError, match=r"\.Z data: corrupt"):
        plain(saved(b"\x1f\x9d\x90" + b"\xff" * 100))


# Each of these would take 4 GB or more if it were expanded.
CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (400 << 20, 400 << 20))
resource.setrlimit(resource.RLIMIT_CPU, (10, 10))
from phasecal.errors import InputError
from phasecal.files.reading import read_blocks, read_line_blocks
from phasecal.files.text import read_text
for reader, path in zip([read_blocks] * 3 + [read_line_blocks, read_text], sys.argv[1:]):
    try:
        for _ in reader(path):
            pass
    except InputError as error:
        print(error)
"""


def test_oversized_inputs_are_refused_under_a_cap_on_memory_and_time(tmp_path):
    member = gzip.compress(b"x" * (4 << 20))
    bombs = {"gz": member * 1024, "bz2": bz2.compress(bytes(4 << 20)) * 1024}
    bombs["gz.gz"] = gzip.compress(bombs["gz"])
    for name, data in bombs.items():
        (tmp_path / name).write_bytes(data)
    with (tmp_path / "sparse").open("wb") as file:
        file.truncate(4 << 30)
    paths = [tmp_path / name for name in (*bombs, "sparse", "sparse")]
    done = subprocess.run(
        [sys.executable, "-c", CAPPED, *paths], capture_output=True, text=True, check=True
    )
    causes = ["expands more than"] * 3 + ["line is longer", "larger than"]
    for line, cause in zip(done.stdout.splitlines(), causes, strict=True):
        assert cause in line
