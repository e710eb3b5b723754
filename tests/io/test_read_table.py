"""Delimited files as people save them: encodings, separators, headers and stray rows."""

import bz2
import gzip
import lzma
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

from magma import read_table
from magma._errors import DataError, DataWarning

NAMES = {"input_col": "Age", "output_col": "Time"}
HEADER = "ID,Age,Time\n"
BODY = "007,1.5,57.68\nZoë,2,1256.5\nNA,3.25,-4\n"
CLEAN = HEADER + BODY
ROWS = [["007", 1.5, 57.68], ["Zoë", 2, 1256.5], ["NA", 3.25, -4]]


@pytest.fixture(params=["pandas", "pyarrow"])
def read(tmp_path, request, monkeypatch):
    if request.param == "pyarrow":
        monkeypatch.setattr("magma._io.arrow.MIN_BYTES", 0)

    def read(content, name="t.csv", **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **NAMES | options)

    return read


def rows(frame):
    return frame[["ID", "Age", "Time"]].to_numpy().tolist()


VARIANTS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf16 without mark": CLEAN.encode("utf-16-be"),
    "utf32": CLEAN.encode("utf-32"),
    "decomposed": CLEAN.replace("ë", "e\u0308"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "bars": CLEAN.replace(",", "|"),
    "aligned": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "hard spaces": CLEAN.replace(",", "\xa0,"),
    "header case": "id, AGE ,time\n" + BODY,
    "title": "Age and Time, by ID\n\n" + CLEAN,
    "padded title": "Results,,\n,,\n" + CLEAN,
    "metadata": "# Exported: 2021-09-02\nPool,50\n" + CLEAN,
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "fence": f"```csv\n{CLEAN}```\n",
    "empty rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "separator rows": CLEAN + ",,\n,,\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators in the body": HEADER + BODY.replace("\n", ",\n"),
    "units": HEADER + ",years,s\n" + BODY,
    "group header": "Who,Values,\n" + CLEAN,
    "write.csv": '"","ID","Age","Time"\n"1","007",1.5,57.68\n"2","Zoë",2,1256.5\n"3","NA",3.25,-4',
    "write.table": '"ID" "Age" "Time"\n"1" "007" 1.5 57.68\n"2" "Zoë" 2 1256.5\n"5" "NA" 3.25 -4',
    "forced text": CLEAN.replace("007", '="007"'),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_variant_reads_like_the_clean_file(read, variant):
    frame = read(VARIANTS[variant])
    assert list(frame.columns) == ["ID", "Age", "Time"]
    assert rows(frame) == ROWS


@pytest.mark.parametrize("variant", VARIANTS)
def test_variant_needs_no_names(read, variant):
    assert read(VARIANTS[variant], input_col=None, output_col=None).to_numpy().tolist() == ROWS


def test_ids_that_all_look_like_numbers_stay_text(read):
    ids = ["007", "7", "7.0", "1e3"]
    with pytest.warns(DataWarning, match="'7.0' is read as another individual than '7'"):
        assert read(HEADER + "".join(f"{text},1,2\n" for text in ids))["ID"].tolist() == ids


def test_names_spread_over_two_rows(read):
    assert rows(read("ID,Values,\n,Age,Time\n" + BODY)) == ROWS


def test_zip_must_hold_one_file(tmp_path):
    path = tmp_path / "t.zip"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("t.csv", CLEAN)
        archive.writestr("__MACOSX/._t.csv", "")
    assert rows(read_table(path, **NAMES)) == ROWS
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("u.csv", CLEAN)
    with pytest.raises(DataError, match="one file"):
        read_table(path)


@pytest.mark.parametrize(
    ("content", "lines"),
    [
        (CLEAN, [2, 3, 4]),
        ("Title\n\n" + HEADER + 'a,1,2\n\n"b\nc",1,2\nd,1,2\n', [4, 6, 8]),
        (HEADER + '"b\nc",1,2\nd,1,2\n', [2, 4]),
        (HEADER, []),
    ],
)
def test_index_is_the_line(read, content, lines):
    index = read(content).index
    assert (index.name, index.tolist()) == ("line", lines)


def test_missing_cells_and_infinity_are_kept(read):
    frame = read(HEADER + ",1,2\na,NA,inf\na,,n/a\na,-,#N/A\nb,,\n")
    assert frame["ID"].isna().tolist() == [True, False, False, False, False]
    np.testing.assert_array_equal(frame["Age"], [1, np.nan, np.nan, np.nan, np.nan])
    np.testing.assert_array_equal(frame["Time"], [2, np.inf, np.nan, np.nan, np.nan])


@pytest.mark.parametrize("gap", ["", "\n"])
@pytest.mark.parametrize(("sep", "decimal"), [",.", ";,"])
def test_floats_are_exact(read, gap, sep, decimal):
    random = np.random.default_rng(0)
    values = random.normal(size=2000) * 10.0 ** random.integers(-30, 30, 2000)
    text = HEADER + gap + "".join(f"a,1,{value!r}\n" for value in values.tolist())
    frame = read(text.replace(",", sep).replace(".", decimal))
    np.testing.assert_array_equal(frame["Time"], values)


def test_windows_1252_warns_only_where_it_matters(read):
    with pytest.warns(DataWarning, match=r"Windows-1252 \(line 3.*--encoding"):
        assert rows(read(CLEAN.encode("cp1252"))) == ROWS
    assert len(read("ID,Age,Time,Club\na,1,2,Москва\n".encode("cp1251"))) == 1


def test_a_stray_byte_does_not_split_an_individual(read):
    with pytest.warns(DataWarning, match="Windows-1252"):
        frame = read(CLEAN.encode() + "Zoë,4,5\n".encode("cp1252"))
    assert frame["ID"].tolist().count("Zoë") == 2


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Иван", "cp1251"), ("王芳", "gbk"), ("タナカ", "cp932"), ("Małgorzata", "cp1250")],
)
def test_other_code_pages_must_be_named(read, name, encoding):
    content = f"{HEADER}{name},1,2\n".encode(encoding)
    with pytest.raises(DataError, match=r"line 2 .*--encoding"):
        read(content)
    assert rows(read(content, encoding=encoding)) == [[name, 1, 2]]


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (CLEAN + "Total,6.75,1310.18\n", "line 5 left out as a total"),
        (CLEAN + "Total,,1310.18\nMean,2,400\n", "lines 5, 6 left out as a total"),
        (CLEAN + ",Total,1310.18\n", "line 5 left out as a total"),
        (CLEAN.replace("Zoë", "007 Total,,57.68\nZoë"), "line 3 left out as a total"),
        (CLEAN.replace("Zoë", HEADER + "Zoë"), "line 3 left out as a repeated header"),
        (CLEAN + "\nPrinted by the club\n", "line 6 left out"),
        (CLEAN + "Source: the club,,\n", "line 5 left out"),
        (CLEAN.replace("Zoë", "# checked\nZoë"), "line 3 left out"),
        (HEADER + "name,years,seconds\n" + BODY, "units"),
        (HEADER + "1,007,1.5,57.68\n2,Zoë,2,1256.5\n3,NA,3.25,-4", "row number"),
    ],
)
def test_rows_that_are_not_data_go_with_a_warning(read, content, note):
    with pytest.warns(DataWarning, match=note):
        assert rows(read(content)) == ROWS


def test_a_curve_called_total_is_kept_with_a_warning(read):
    with pytest.warns(DataWarning, match="read as an individual"):
        assert len(read(CLEAN + "Total,1,2\nTotal,2,3\n")) == 5


def test_rows_may_omit_unused_last_columns(read):
    with pytest.warns(DataWarning, match="too few fields on lines 2, 3, 4"):
        assert rows(read("ID,Age,Time,Remark\n" + BODY)) == ROWS


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("a,1,2,5", "line 303 has 4 fields"),
        ("a,1", "line 303 has 2 fields"),
        ('"a,b",1', "line 303 has 2 fields"),
        ("a;1;2", "line 303 has 1 field"),
        ('"a,1,2', "line 303 opens a quote"),
        ("a,1,fast", "line 303, column 'Time': 'fast' is not a number"),
        ("a,1,TRUE", "line 303, column 'Time'"),
        ("a\0b,1,2", "line 303 holds a NUL"),
    ],
)
@pytest.mark.parametrize("rest", ["", "a,1,2\n"])
def test_a_bad_row_far_down_is_named(read, row, cause, rest):
    with pytest.raises(DataError, match=cause):
        read(HEADER + "a,1,2.5\n" * 301 + row + "\n" + rest)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        ("\n \n", "empty"),
        (bytes(range(256)), "binary"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", r"old \.xls"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "gzip"),
        (b"PK\x03\x04 cut short", "zip"),
        ("1,2,3\n4,5,6\n", "no header"),
        ("ID,Years,Time\n" + BODY, "no column 'Age'; the columns are 'ID', 'Years', 'Time'"),
        ("Title\nID;Years;Secs\na;1,5;2,5\n", "the columns are 'ID', 'Years', 'Secs'"),
        ("Age,Time\n1,2\n", "no column 'ID'"),
        ("ID,age,AGE,Time\na,1,2,3\n", "2 columns could be 'Age'"),
        ("ID,Age,Age,Time\na,1,2,3\n", "2 columns could be 'Age'"),
        (HEADER + "1,14,57,68\n1,15,56,35\n", "line 2 has 4 fields"),
        (HEADER + "a,x,y\na,1,2\n", "line 2, column 'Age'"),
    ],
)
def test_errors_are_one_line_that_names_the_file(read, content, cause):
    with pytest.raises(DataError, match=cause) as caught:
        read(content)
    assert "t.csv: " in str(caught.value)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("option", ["encoding", "sep", "decimal", "date_order"])
def test_a_bad_option_is_named(read, option):
    with pytest.raises(DataError, match=option):
        read(CLEAN, **{option: "wrong"})


def test_only_local_files(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text(CLEAN, encoding="utf-8")
    for absent in tmp_path / "absent.csv", path.as_uri():
        with pytest.raises(FileNotFoundError):
            read_table(absent)
    with pytest.raises(DataError, match="directory"):
        read_table(tmp_path)


def test_an_exact_name_wins(read):
    assert rows(read("ID,age,Age,Time\na,1,2,3\n")) == [["a", 2, 3]]


@pytest.mark.parametrize("content", ["Age\n1.5\n2\n", "Age\n1,5\n2\n", "Age to use\nAge\n1.5\n2"])
def test_inputs_alone_need_no_id(read, content):
    assert read(content, output_col=None).to_dict("list") == {"Age": [1.5, 2]}


def test_several_inputs_and_other_columns(read):
    content = 'ID,x,y,Time,Code,Lane,Day,Note,Note\na,1,2.5,3,007,4,03/04/2020,"1,234",ok\n'
    frame = read(content, input_col=["X", "y"])
    assert list(frame.columns) == ["ID", "X", "y", "Time", "Code", "Lane", "Day", "Note", "Note.1"]
    assert frame.iloc[0].tolist() == ["a", 1, 2.5, 3, "007", 4, "03/04/2020", "1,234", "ok"]
    assert frame.dtypes[["X", "y", "Time"]].tolist() == [np.int64, np.float64, np.float64]
    assert not isinstance(frame["ID"].dtype, pd.CategoricalDtype)


def test_without_names_an_ambiguous_column_stays_text(read):
    with pytest.warns(DataWarning, match="left as text.*--date-order"):
        frame = read("ID,Day\na,03/04/2020\n", input_col=None, output_col=None)
    assert frame["Day"].tolist() == ["03/04/2020"]


def test_csv_needs_no_extras(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text(CLEAN, encoding="utf-8")
    script = (
        f"import sys; sys.path[:] = {sys.path!r}; sys.modules.update(pyarrow=None, openpyxl=None);"
        "from magma import read_table; from magma._io import arrow; arrow.MIN_BYTES = 0;"
        "assert read_table(sys.argv[1])['ID'].tolist()[::2] == ['007', 'NA']"
    )
    subprocess.run([sys.executable, "-W", "error", "-c", script, path], check=True)
