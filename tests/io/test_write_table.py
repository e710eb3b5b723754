"""Writing tables, and replacing files atomically."""

import datetime
import io
import os
import stat
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from magma import read_table, write_table
from magma._errors import DataError, DataWarning
from magma._io.atomic import atomic_path

IDS = ["=1+1", "+x", "-x", "@x", "'=1", "-3", "007", "NA", "Zoë, A", "'t Hart", "#N/A"]
FRAME = pd.DataFrame({"ID": IDS, "x": np.arange(len(IDS)), "y": -np.arange(len(IDS)) / 8})
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files")


def needs_extras(name):
    if name.endswith(("xlsx", "parquet")):
        pytest.importorskip("openpyxl" if name.endswith("xlsx") else "pyarrow")


@pytest.mark.parametrize(
    "name", ["t", "t.csv", "t.TSV", "t.csv.gz", "t.tsv.bz2", "t.xz", "t.zip", "t.xlsx", "t.parquet"]
)
def test_round_trip(tmp_path, name):
    needs_extras(name)
    write_table(FRAME, tmp_path / name)
    with pytest.warns(DataWarning, match="'#N/A' is read as an individual"):
        frame = read_table(tmp_path / name, input_col="x", output_col="y")
    assert frame.to_dict("list") == FRAME.to_dict("list")
    assert os.listdir(tmp_path) == [name]


@pytest.mark.parametrize("name", ["t.csv", "t.xlsx", "t.parquet"])
@pytest.mark.parametrize(
    "inputs",
    [
        pd.date_range("2020-03-28", periods=3, tz="Europe/Paris"),
        pd.to_datetime(["1850-01-01 00:00", "2020-01-01 10:30", None]),
        pd.to_timedelta(["-1h", "1.5s", "40 days"]),
        pd.Index([np.inf, -1.5, 2]),
    ],
)
def test_inputs_round_trip(tmp_path, name, inputs):
    needs_extras(name)
    write_table(pd.DataFrame({"ID": "a", "x": inputs}), tmp_path / name)
    assert read_table(tmp_path / name, input_col="x")["x"].tolist() == inputs.tolist()


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_formulas_are_escaped_in_csv_files(tmp_path, dtype):
    frame = pd.DataFrame({"=a": pd.Series(["=1+1", "-3", None], dtype=dtype), "y": -1})
    write_table(frame, tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text() == "'=a,y\n'=1+1,-1\n-3,-1\n,-1\n"
    stream = io.StringIO()
    write_table(frame, stream)
    assert stream.getvalue() == "=a,y\n=1+1,-1\n-3,-1\n,-1\n"


def test_formulas_are_strings_in_xlsx(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    write_table(FRAME, tmp_path / "t.xlsx")
    cells = openpyxl.load_workbook(tmp_path / "t.xlsx").active["A"][1:]
    assert [(cell.value, cell.data_type) for cell in cells] == [(text, "s") for text in IDS]


def test_an_archive_names_its_file(tmp_path):
    write_table(FRAME, tmp_path / "t.csv.zip")
    with zipfile.ZipFile(tmp_path / "t.csv.zip") as archive:
        assert archive.namelist() == ["t.csv"]


@pytest.mark.parametrize("name", ["t.xlsx", "t.parquet", "t.xls"])
def test_a_failure_leaves_the_old_file(tmp_path, name):
    needs_extras(name)
    (tmp_path / name).write_text("old")
    with pytest.raises(DataError, match=name):
        write_table(pd.DataFrame({"ID": ["\x01", 2]}), tmp_path / name)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_temporary_path_is_beside_the_target(tmp_path):
    with atomic_path(tmp_path / "t.csv.gz") as temporary:
        assert (temporary.parent, temporary.suffixes) == (tmp_path, [".csv", ".gz"])
        assert not (tmp_path / "t.csv.gz").exists()


def test_errors_name_the_target(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"t\.csv"):
        write_table(FRAME, tmp_path / "absent" / "t.csv")
    with pytest.raises(IsADirectoryError):
        write_table(FRAME, tmp_path)


@posix
def test_permissions_and_links(tmp_path):
    path, link = tmp_path / "t.csv", tmp_path / "link.csv"
    previous = os.umask(0o027)
    try:
        write_table(FRAME, path)
    finally:
        os.umask(previous)
    assert stat.S_IMODE(path.stat().st_mode) == 0o640
    path.chmod(0o604)
    link.symlink_to(path.name)
    with atomic_path(link) as temporary:
        temporary.write_text("new")
    assert link.is_symlink()
    assert (path.read_text(), stat.S_IMODE(path.stat().st_mode)) == ("new", 0o604)


@posix
def test_pipes_and_descriptors_are_written_through(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with atomic_path(tmp_path / "pipe") as path:
        assert path == tmp_path / "pipe"
    with (tmp_path / "redirected").open("w+") as file:
        write_table(FRAME, f"/dev/fd/{file.fileno()}")
        file.seek(0)
        assert file.readline() == "ID,x,y\n"


@pytest.mark.parametrize("name", ["t.csv", "t.xlsx", "t.parquet"])
@pytest.mark.parametrize("make", [pl.DataFrame, pl.LazyFrame, pa.table, pa.record_batch])
def test_frames_of_other_libraries(tmp_path, make, name):
    days = [datetime.date(2020, 1, 31), datetime.date(2020, 2, 1)]
    write_table(make({"ID": [2**60 + 1, None], "x": days, "y": [0.5, None]}), tmp_path / name)
    frame = read_table(tmp_path / name, input_col="x", output_col="y")
    assert str(frame["ID"].iloc[0]) == str(2**60 + 1)
    assert pd.to_datetime(frame["x"]).dt.date.tolist() == days
    assert frame["y"].fillna(0).tolist() == [0.5, 0]


def test_a_terminal_gets_no_escapes():
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    write_table(pd.DataFrame({"a\x9b": ["\x1b[2J"]}), terminal := Terminal())
    assert terminal.getvalue() == "a\\x9b\n\\x1b[2J\n"


def test_the_home_folder(tmp_path, monkeypatch):
    for variable in "HOME", "USERPROFILE":
        monkeypatch.setenv(variable, str(tmp_path))
    write_table(FRAME, "~/t.csv")
    assert len(read_table("~/t.csv")) == len(read_table(tmp_path / "t.csv")) == len(FRAME)


@posix
def test_a_replaced_file_keeps_its_group_and_its_folder_is_synced(tmp_path, monkeypatch):
    others = [4321] if os.geteuid() == 0 else sorted(set(os.getgroups()) - {os.getegid()})
    if not others:
        pytest.skip("needs a second group")
    write_table(FRAME, path := tmp_path / "t.csv")
    os.chown(path, -1, others[0])
    synced = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor).st_ino))
    write_table(FRAME, path)
    assert path.stat().st_gid == others[0]
    assert synced == [path.stat().st_ino, tmp_path.stat().st_ino]

    def refuse(*arguments):
        raise PermissionError

    path.chmod(0o640)
    monkeypatch.setattr(os, "chown", refuse)
    with pytest.warns(UserWarning, match="could not keep its group"):
        write_table(FRAME, path)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
