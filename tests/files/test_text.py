import pytest

from phasecal.errors import InputError
from phasecal.files.text import read_json, read_table, read_toml

TABLE = "name,rover,nav\nMünchen,a b.obs,\nB,c.obs,c.nav\n"
ROWS = [
    {"name": "München", "rover": "a b.obs", "nav": ""},
    {"name": "B", "rover": "c.obs", "nav": "c.nav"},
]


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        path = tmp_path / "saved"
        path.write_bytes(text.encode(encoding))
        return path

    return save


def table(path):
    return read_table(path, ("name", "rover"), ("nav",))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_documents_survive_windows_editors(saved, encoding, caplog):
    assert table(saved(TABLE.replace("\n", "\r\n"), encoding)) == ROWS
    assert read_json(saved('{\r\n"marker": "Köln"}', encoding)) == {"marker": "Köln"}
    assert read_toml(saved('marker = "Köln"\r\n', encoding)) == {"marker": "Köln"}
    assert not caplog.text


def test_legacy_code_page_is_read_with_a_warning_that_names_the_line(saved, caplog):
    assert table(saved(TABLE, "cp1252")) == ROWS
    assert "line 2: not UTF-8" in caplog.text


@pytest.mark.parametrize(
    "text",
    [
        TABLE.replace(",", ";"),
        TABLE.replace(",", "\t"),
        "sep=;\n" + TABLE.replace(",", ";"),
        "Pairs, June; all,,\n\n" + TABLE,
        TABLE.replace("name,rover,nav", " Name , ROVER,Nav"),
        TABLE.replace("\n", ",,\n,,,,\n\n"),
        TABLE.replace("obs,\n", "obs\n# the second pair\nname,rover,nav\n"),
        'rover,note,nav,name\n"a b.obs","x,\ny",,München\nc.obs,, "c.nav",B',
    ],
)
def test_table_survives_spreadsheets(saved, text):
    assert table(saved(text)) == ROWS


@pytest.mark.parametrize(
    ("reader", "text", "cause"),
    [
        (table, "name;rovr\nA;a.obs\n", "no column named rover;"),
        (table, "name,rover,Rover\n", "two columns are named 'rover'"),
        (table, "name,rover\nA,a,b.obs\n", "line 2: more cells"),
        (table, 'name,rover\nA,"a.obs\nB,b.obs\n', "double quotes"),
        (table, " \n", "empty"),
        (table, "\x01\x02\x00\x03binary", "not plain text"),
        (read_json, '{"value": 1,\n"value": 2}', "'value' appears twice"),
        (read_json, '{\n"value": 0,25}', "line 2.*decimals with a point"),
        (read_json, "{“value”: 1}", "curly quotes"),
        (read_json, '{"value": 1,\n}', "comma after the last item"),
        (read_json, "[1]", "object"),
        pytest.param(read_json, "[" * 100_000, "too deeply", id="deep JSON"),
        pytest.param(read_json, "1" * 100_000, "too long", id="long number"),
        (read_toml, 'nav = "C:\\data"', "write paths with /"),
        pytest.param(read_toml, "a = " + "[" * 100_000, "too deeply", id="deep TOML"),
        pytest.param(read_toml, "a." * 100_000 + "b = [1,2]", "too deeply", id="long key"),
    ],
)
def test_ambiguous_or_wrong_document_names_the_cause(saved, reader, text, cause):
    with pytest.raises(InputError, match=cause):
        reader(saved(text))
