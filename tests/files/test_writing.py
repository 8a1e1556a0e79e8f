import os
import stat

import pytest

from phasecal.errors import InputError
from phasecal.files.writing import atomic_output, spreadsheet_text


def write(path, text="new", inputs=(), then=None):
    with atomic_output(path, inputs=inputs) as file:
        file.write(text)
        if then:
            raise then


@pytest.fixture
def earlier(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("old")
    return path


@pytest.mark.parametrize("error", [InputError("bad input"), KeyboardInterrupt()])
def test_failed_run_leaves_the_earlier_output_and_nothing_else(earlier, error):
    with pytest.raises(type(error)):
        write(earlier, "x" * 100_000, then=error)
    assert earlier.read_text() == "old"
    assert list(earlier.parent.iterdir()) == [earlier]


def test_replacement_keeps_the_link_and_the_permissions(earlier):
    earlier.chmod(0o600)
    link = earlier.with_name("latest.csv")
    link.symlink_to(earlier)
    write(link)
    assert link.is_symlink()
    assert earlier.read_text() == "new"
    assert stat.S_IMODE(earlier.stat().st_mode) == 0o600


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_output_never_overwrites_an_input_under_any_name(earlier, link):
    link(earlier, alias := earlier.with_name("alias"))
    with pytest.raises(InputError, match="already reads or writes"):
        write(alias, inputs=["serial://COM3", earlier])
    assert earlier.read_text() == "old"


def test_unusable_paths_are_explained(tmp_path):
    with pytest.raises(InputError, match="is a folder"):
        write(tmp_path)
    with pytest.raises(InputError, match="does not exist"):
        write(tmp_path / "absent" / "out.csv")
    with pytest.raises(InputError, match="cannot write"):
        write(tmp_path / ("x" * 300))


@pytest.mark.parametrize("size", [1, 1_000_000])
def test_full_disk_is_reported(size):
    with pytest.raises(InputError, match="/dev/full: cannot write it: No space left"):
        write("/dev/full", "x" * size)


def test_pipe_is_written_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    write(pipe)
    assert os.read(reader, 10) == b"new"
    assert pipe.is_fifo()
    os.close(reader)


def test_standard_output_is_written_where_it_stands(capfd):
    write("-", "one\n")
    write("/dev/stdout", "two\n")
    assert capfd.readouterr().out == "one\ntwo\n"


def test_text_is_not_left_as_a_formula():
    assert [spreadsheet_text(text) for text in ("=A1", "@sum", "WTZR")] == ["'=A1", "'@sum", "WTZR"]
