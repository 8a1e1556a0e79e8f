import gzip
import io
import subprocess
import sys
import tarfile
import tempfile
import zipfile
from contextlib import closing

import numpy as np
import pytest

from phasecal.errors import InputError
from phasecal.files.archives import Unpacked
from phasecal.files.reading import open_input

FILES = {"day/a.obs": b"first " * 500, "day/b.nav.gz": gzip.compress(b"second")}


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def tarred(files, mode="w", *others):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode=mode) as archive:
        for other in others:
            archive.addfile(other)
        for name, data in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(data)
            archive.addfile(entry, io.BytesIO(data))
    return buffer.getvalue()


@pytest.fixture
def contents(tmp_path, monkeypatch):
    """Read an archive, and see that nothing is left behind or written elsewhere."""
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    monkeypatch.chdir(tmp_path)

    def read(data):
        (tmp_path / "packed").write_bytes(data)
        found = {}
        with closing(Unpacked("packed")) as unpacked:
            for file in unpacked.files:
                with open_input(file) as content:
                    found[str(file)] = content.read()
        return found

    yield read
    assert {path.name for path in tmp_path.rglob("*")} <= {"packed", "scratch"}


@pytest.mark.parametrize(
    "pack",
    [
        zipped,
        tarred,
        *(lambda files, mode=mode: tarred(files, mode) for mode in ("w:gz", "w:bz2", "w:xz")),
    ],
)
def test_each_file_is_read_under_its_own_name(pack, contents):
    assert contents(pack(FILES | {"__MACOSX/._a.obs": b"fork"})) == {
        "packed/day/a.obs": FILES["day/a.obs"],
        "packed/day/b.nav.gz": b"second",
    }


def test_archive_within_an_archive_is_opened_but_no_deeper(contents):
    assert "packed/inner.zip/day/a.obs" in contents(tarred({"inner.zip": zipped(FILES)}))
    with pytest.raises(InputError, match="too many archives within"):
        contents(tarred({"middle.tar": tarred({"inner.zip": zipped(FILES)})}))


@pytest.mark.parametrize("pack", [zipped, tarred])
def test_names_never_choose_where_a_file_is_written(pack, contents, tmp_path):
    names = ["../up", "../../higher", str(tmp_path / "absolute")]
    assert list(contents(pack(dict.fromkeys(names, b"x"))).values()) == [b"x"] * 3


def test_links_are_passed_over(contents, tmp_path):
    link = tarfile.TarInfo("day")
    link.type, link.linkname = tarfile.SYMTYPE, str(tmp_path)
    assert len(contents(tarred(FILES, "w", link))) == 2


def test_cut_tar_gives_what_came_before_with_a_warning(contents, caplog):
    noise = np.random.default_rng(1).bytes(200_000)
    found = contents(tarred(FILES | {"last": noise}, "w:gz")[:150_000])
    assert found["packed/day/b.nav.gz"] == b"second"
    assert noise.startswith(found["packed/last"])
    assert len(found["packed/last"]) > 120_000
    assert "cut off" in caplog.text


CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (400 << 20, 400 << 20))
resource.setrlimit(resource.RLIMIT_FSIZE, (64 << 20, 64 << 20))
resource.setrlimit(resource.RLIMIT_CPU, (10, 10))
from phasecal.errors import InputError
from phasecal.files.archives import Unpacked
for path in sys.argv[1:]:
    try:
        Unpacked(path)
    except InputError as error:
        print(error)
"""


def test_oversized_archives_are_refused_under_a_cap_on_memory_disk_and_time(tmp_path):
    long_name = tarfile.TarInfo("name")
    long_name.type, long_name.size = tarfile.GNUTYPE_LONGNAME, 1 << 32
    archives = {
        "expands more than": zipped({str(index): bytes(8 << 20) for index in range(6)}),
        "more than 2000 files": zipped({str(index): b"" for index in range(2001)}),
        "header is too long": long_name.tobuf() + bytes(1024),
    }
    for name, data in archives.items():
        (tmp_path / name[:5]).write_bytes(data)
    command = [sys.executable, "-c", CAPPED, *(tmp_path / name[:5] for name in archives)]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    for line, cause in zip(done.stdout.splitlines(), archives, strict=True):
        assert cause in line
