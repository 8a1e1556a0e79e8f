"""Real files, rewritten as careless writers print them, must give what the originals give."""

import re

import pytest

from phasecal.formats.rinex import read_navigation
from phasecal.gnss.records import LOST_LOCK
from tests.formats.rinex.helpers import contents, epochs_of, fields, header, rows_of
from tests.support import recording

VERSION_2, VERSION_3 = "rinex/AJAC3550.21O", "rinex/VLNS0010.22O"
EPOCH_LINE = re.compile(r"^(?:> |(?: [ \d]\d){5} [ \d]\d\.\d{7})")
NUMBER = r"[ -]\d?\.\d+[DEe][-+]\d\d"


def rewritten(name, folder, head=str, epoch_line=str, line=str):
    first, end, body = recording(name).read_text().partition("END OF HEADER")
    lines = [(epoch_line if EPOCH_LINE.match(each) else line)(each) for each in body.split("\n")]
    path = folder / "rewritten"
    path.write_text("\n".join(map(head, (first + end).split("\n"))) + "\n".join(lines))
    return path


def commas(text):
    return text if re.search("(REC|ANT) # /", text) else re.sub(r"\.(?=\d)", ",", text)


def count_changed(by):
    def change(line):
        at = 32 if line[0] == ">" else 29
        return f"{line[:at]}{int(line[at : at + 3]) + by:3d}{line[at + 3 :]}"

    return change


def label_moved(line):
    return line if "COMMENT" in line else f"{line[:60].rstrip()} {line[60:]}"


def each_field(change):
    def changed(line):
        at = 3 if line[:1].isalpha() else 0
        cells = [line[k : k + 16].ljust(16) for k in range(at, len(line), 16)]
        return line[:at] + "".join(map(change, cells)) if "." in line else line

    return {"line": changed}


LOOSE_OBSERVATIONS = {
    "fields of 17 columns": each_field(lambda cell: " " + cell),
    "fields of 15 columns": each_field(lambda cell: cell[:15]),
    "numbers to the left": each_field(lambda cell: cell[:14].strip().ljust(14) + cell[14:]),
    "a date with dashes": {
        "epoch_line": lambda line: re.sub(r"(\d) (\d\d) ", r"\1-\2-", line, count=1)
    },
    "single spaces in the epoch line": {"epoch_line": lambda line: re.sub(" +", " ", line)},
    "tabs in the epoch line": {"epoch_line": lambda line: re.sub(r"(?<=\S) +", "\t", line)},
    "three decimals of a second": {"epoch_line": lambda line: line.replace(".0000000", ".000")},
    "no flag": {"epoch_line": lambda line: re.sub(r"(\.\d{7})  0", r"\1", line)},
    "count too low": {"epoch_line": count_changed(-2)},
    "count too high": {"epoch_line": count_changed(3)},
    "decimal commas": {"head": commas, "epoch_line": commas, "line": commas},
    "lines a column late": {"line": lambda line: re.sub(r"^([A-Z]\d\d|)(?=.*\.)", r"\1 ", line)},
    "labels and epoch lines adrift": {"head": label_moved, "epoch_line": lambda line: " " + line},
}


@pytest.mark.parametrize("form", LOOSE_OBSERVATIONS)
@pytest.mark.parametrize("name", [VERSION_2, VERSION_3])
def test_loose_observations_are_read_with_one_warning(name, form, tmp_path, caplog):
    assert contents(rewritten(name, tmp_path, **LOOSE_OBSERVATIONS[form])) == contents(
        recording(name)
    )
    assert len(caplog.records) == 1


@pytest.mark.parametrize(
    "form",
    [
        each_field(lambda cell: cell if cell.strip() else "9999999999.999  "),
        {"epoch_line": lambda line: f"{'a remark':60}COMMENT\n{line}"},
        {"head": lambda line: f"{'':60}COMMENT\n{line}"},
    ],
)
@pytest.mark.parametrize("name", [VERSION_2, VERSION_3])
def test_fillers_and_remarks_cost_nothing(name, form, tmp_path):
    assert contents(rewritten(name, tmp_path, **form)) == contents(recording(name))


def test_navigation_line_that_begins_a_column_early_keeps_its_first_sign(tmp_path):
    name = "rinex/BRDM00DLR_R_20130010000_01D_MN.rnx"
    path = rewritten(name, tmp_path, line=lambda line: re.sub(r"^([A-Z])0", r"\1", line))
    assert list(read_navigation(path)) == list(read_navigation(recording(name)))


def test_navigation_number_that_ends_a_column_late_keeps_its_exponent(tmp_path):
    name = "rinex/BRDM00DLR_R_20130010000_01D_MN.rnx"
    path = rewritten(name, tmp_path, line=lambda line: f"{line[:61]} {line[61:]}")
    assert list(read_navigation(path)) == list(read_navigation(recording(name)))


def three_epochs(folder, middle):
    types = ("G    4 C1C L1C D1C S1C", "SYS / # / OBS TYPES")
    good = "G01" + fields(2e7, (1e8, 0), -1200.5, 45.0)
    text = header(3.04, types, ("J    1 C1C", types[1]))
    for second, line in enumerate([good, middle + "\n", good]):
        text += f"> 2024 02 29 23 59 {second:10.7f}  0  2\n{line}G02" + fields(2.1e7)
    (folder / "three").write_text(text, encoding="utf-8")
    return epochs_of(folder / "three")


@pytest.mark.parametrize(
    "line",
    [
        "G01 20000000.000 100000000.0001 -1200.500 45.000",
        "G01 20000000.000 7 100000000.00017 -1200.500 7 45.000",
        "G01\t20000000.0\t100000000.0 1 7\t-1200.5\t45.0",
        "G1  20000000.000   100000000.0001      -1200.500          45.000",
        "g01  20000000.000   100000000.0001      -1200.500          45.000",
        "G01         2.0E7           1.0E81      -1200.500              45",
        "G01  20000000,000   100000000,0001      \u22121200,500          45,000",
    ],
)
def test_line_whose_meaning_is_plain_is_read(line, tmp_path):
    rows = rows_of(three_epochs(tmp_path, line)[1])
    assert rows["G01 1C"] == (2e7, 1e8, -1200.5, 45.0, LOST_LOCK)


def test_satellite_number_of_three_digits_is_a_prn(tmp_path):
    assert rows_of(three_epochs(tmp_path, "J194  38000000.000")[1])["J02 1C"][0] == 3.8e7


@pytest.mark.parametrize(
    "code", ["           NaN", "**************", "181314515440822.530", "Infinity      ", "NaN"]
)
def test_bad_field_costs_only_itself(code, tmp_path, caplog):
    epochs = three_epochs(tmp_path, f"G01{code}  " + fields(1e8, -1200.5, 45.0).rstrip())
    assert rows_of(epochs[1]) == {
        "G01 1C": (None, 1e8, -1200.5, 45.0, 0),
        "G02 1C": (2.1e7, None, None, None, 0),
    }
    assert "line 9" not in caplog.text
    assert "line 8: a field is unreadable" in caplog.text


def test_line_that_is_not_plain_costs_its_satellite_and_may_have_hidden_a_slip(tmp_path):
    _, middle, last = three_epochs(tmp_path, "G01 20000000.000 -1200.500 45.000")
    assert list(rows_of(middle)) == ["G02 1C"]
    assert last.flags.tolist() == [LOST_LOCK, 0]


def test_version_2_lines_that_are_not_wrapped_are_read(tmp_path):
    types = ("     6    C1    L1    D1    S1    P2    L2", "# / TYPES OF OBSERV")
    names = "".join(f"G{prn:02d}" for prn in range(1, 14))
    text = header(2.11, types) + f" 2021 1 1 0 0 0.0 0 13{names}\n"
    (tmp_path / "long").write_text(text + fields(1.0, 2.0, 3.0, 4.0, 5.0, 6.0) * 13)
    (epoch,) = epochs_of(tmp_path / "long")
    assert rows_of(epoch)["G13 2W"][:2] == (5.0, 6.0)
    assert len(epoch) == 26


@pytest.mark.parametrize("blank_lines", ["removed", "doubled"])
def test_version_2_lines_are_placed_by_their_values_where_blank_lines_are_wrong(
    blank_lines, tmp_path, caplog
):
    types = ("     7    L1    L2    C1    P1    P2    S1    S2", "# / TYPES OF OBSERV")
    first, second = fields(1e8, 8e7, 2e7, None, 2e7), fields(45.0, 40.0)
    body = "".join(
        f" 21  1  1  0  0{at:11.7f}  0  3G01G02G03\n{first}\n{first}{second}{first}{second}"
        for at in range(3)
    )
    changed = body.replace("\n\n", "\n") if blank_lines == "removed" else body.replace("\n", "\n\n")
    (tmp_path / "right").write_text(header(2.11, types) + body)
    (tmp_path / "changed").write_text(header(2.11, types) + changed)
    assert contents(tmp_path / "changed") == contents(tmp_path / "right")
    assert len(caplog.records) == 1


def each_number(form):
    return lambda line: re.sub(
        NUMBER, lambda found: form(float(found[0].upper().replace("D", "E"))), line
    )


LOOSE_NAVIGATION = {
    "decimal commas": commas,
    "three-digit exponents": each_number(
        lambda value: f"{value: .12E}"[:-2] + "0" + f"{value:E}"[-2:]
    ),
    "shortest form": each_number(lambda value: f" {value!r}"),
    "no indent": lambda line: line.lstrip(),
    "single spaces": lambda line: re.sub(" +", " ", line),
}


@pytest.mark.parametrize("form", LOOSE_NAVIGATION)
@pytest.mark.parametrize(
    "name", ["rinex/AMEL00NLD_R_20210010000_01D_MN.rnx", "rinex/14601736.18n", "rinex/amel0010.21g"]
)
def test_loose_navigation_is_read_with_one_warning(name, form, tmp_path, caplog):
    change = LOOSE_NAVIGATION[form]
    path = rewritten(name, tmp_path, commas if change is commas else str, change, change)
    assert list(read_navigation(path)) == list(read_navigation(recording(name)))
    assert len(caplog.records) == 1


@pytest.mark.parametrize(
    "spare", [" 1.79769313486E+308", "                NaN", " *****", " 1.0-310"]
)
def test_spare_navigation_field_is_ignored_in_silence(spare, tmp_path, caplog):
    name = "rinex/14601736.18n"
    first, end, body = recording(name).read_text().partition("END OF HEADER")
    lines = body.split("\n")
    lines[8::8] = [line[:41] + spare for line in lines[8::8]]
    (tmp_path / "spare").write_text(first + end + "\n".join(lines))
    assert list(read_navigation(tmp_path / "spare")) == list(read_navigation(recording(name)))
    assert not caplog.text
