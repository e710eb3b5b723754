"""A folder of Parquet files reads as its files do, one by one."""

import datetime as dt
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from tables import curves

import magma
import magma.distributed
from magma._cli import main
from magma._io import folder

TABLE = curves(12, (4, 6))
FIT = "fit rows -o model --kernel eq --no-optimize --threads 1"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("rows").mkdir()


def write(*tables, **options):
    for place, table in enumerate(tables):
        pq.write_table(pa.table(table), f"rows/part.{place}.parquet", **options)


def fitted(flags=""):
    assert main(f"{FIT} {flags}".split()) == 0
    return magma.load("model")


def assert_fits_as(table, flags="", **roles):
    expected = magma.Magma("eq", optimize=False).fit(table, **roles)
    model = fitted(flags)
    assert model.log_likelihood_ == pytest.approx(expected.log_likelihood_)
    assert model.groups_ == expected.groups_


def forecasts(flags):
    magma.Magma("eq").fit(TABLE).save("model")
    assert main(f"predict model {flags} -o out".split()) == 0
    return pd.read_parquet("out")


def test_every_file_is_read_whatever_its_name_or_a_summary_says():
    dd.from_pandas(TABLE[:20], 2).to_parquet("rows", write_metadata_file=True, write_index=False)
    TABLE[20:40].to_parquet("rows/later.parquet")
    Path("rows/deeper").mkdir()
    TABLE[40:].to_parquet("rows/deeper/000000_0")
    pq.write_table(pa.table({"ID": pa.nulls(0)}), "rows/empty.parquet")
    Path("rows/_SUCCESS").touch()
    assert_fits_as(TABLE)


def test_a_hidden_parquet_file_is_left_out_with_a_warning(capsys):
    write(TABLE)
    Path("rows/_temporary").mkdir()
    TABLE.to_parquet("rows/_temporary/part.parquet")
    assert_fits_as(TABLE)
    assert "1 hidden Parquet files were left out" in capsys.readouterr().err


def test_row_groups_make_pieces_and_an_index_that_is_a_range_follows_them(monkeypatch):
    monkeypatch.setattr(folder, "_PIECE_BYTES", 1)
    at = pd.DataFrame({"Input": np.arange(12) / 2}, index=pd.RangeIndex(12, name="ID"))
    at.to_parquet("rows/at.parquet", row_group_size=5)
    found = forecasts("--at rows")
    assert len(list(Path("out").iterdir())) == 3
    pd.testing.assert_frame_equal(found[["ID", "Input"]], at.reset_index())


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (np.array([1, 2]), np.array([2.5, 7.75])),
        (np.array([1, 2], np.int8), np.array([300, 2**40])),
        (np.array([1, 2], np.float32), np.array([0.1, 0.2])),
        (np.array([1, 2], np.uint8), np.array([-1, -2], np.int8)),
    ],
)
def test_inputs_are_not_cast_to_the_first_files_type(first, second):
    write({"ID": [1, 2], "Input": first}, {"ID": [3, 4], "Input": second})
    assert forecasts("--at rows")["Input"].tolist() == [*first.tolist(), *second.tolist()]


@pytest.mark.parametrize(
    "ids",
    [
        (np.int32(1), np.int64(2**32 + 1)),
        (np.int64(2**60), np.int64(2**60 + 1)),
        (dt.date(2020, 1, 1), dt.date(2020, 1, 2)),
        ("007", "7"),
    ],
    ids=str,
)
@pytest.mark.parametrize("in_index", [False, True])
def test_ids_come_back_as_they_were_given(ids, in_index):
    tables = [TABLE[:3].assign(ID=each) for each in ids]
    write(*(table.set_index("ID") if in_index else table for table in tables))
    assert sorted(forecasts("--given rows --at 5")["ID"]) == list(ids)


def test_long_ids_beside_a_gap_do_not_merge():
    rows = {"Input": [1, 2], "Output": [20, 21]}
    write({"ID": [5, None]} | rows, {"ID": [2**60, 2**60 + 1]} | rows)
    assert sorted(forecasts("--given rows --at 5")["ID"]) == [5, 2**60, 2**60 + 1]


def test_a_value_that_no_common_type_holds_is_refused(capsys):
    write(TABLE.assign(ID=0.5), TABLE.assign(ID=2**60 + 1))
    assert main(FIT.split()) == 2
    assert "part.1.parquet: 'ID' holds int64 values that would change" in capsys.readouterr().err


def test_a_dask_frame_whose_partitions_belie_its_types_is_refused():
    parts = [pd.DataFrame({"ID": [1], "Input": [value]}) for value in (1, 7.75)]
    at = dd.from_delayed(list(map(dask.delayed, parts)), meta=parts[0][:0], verify_meta=False)
    with pytest.raises(magma.DataError, match="'Input' holds float64 values that would change"):
        magma.distributed.predict(magma.Magma("eq").fit(TABLE), at).compute()


def test_files_may_differ_in_their_units_their_zones_and_their_unused_columns():
    start = pd.Timestamp("2020-01-01", tz="UTC")
    table = TABLE.assign(Input=start + pd.to_timedelta(TABLE["Input"], "h"))
    first, second = table[:30].copy(), table[30:].copy()
    first["Input"] = first["Input"].dt.as_unit("ms").dt.tz_convert("Asia/Tokyo")
    second["Input"] = second["Input"].dt.as_unit("ns")
    write(first.assign(Note=1), second.rename(columns=str.upper).assign(Note="text", More=2))
    assert_fits_as(table)


def test_int96_dates_do_not_wrap():
    days = np.datetime64("9000-01-01", "us") + (4 * TABLE["Input"]).astype(int).to_numpy("m8[D]")
    write(TABLE.assign(Input=days), use_deprecated_int96_timestamps=True, store_schema=False)
    assert fitted().input_range_[0] == days.min()


@pytest.mark.parametrize("keys", [["007", "7"], ["1.1", "1.10"], [2, 10], [0, 1], ["a b", "c/d"]])
def test_keys_in_the_names_of_folders_keep_their_values(keys):
    table = TABLE.assign(Arm=np.array(keys)[TABLE["ID"] % 2])
    table["Batch"] = [(None, "a")[number % 3 == 0] for number in TABLE["ID"]]
    pq.write_to_dataset(pa.table(table), "rows", partition_cols=["Arm", "Batch"])
    assert_fits_as(table, "--group-col Arm", group_col="Arm")


def test_a_null_key_is_a_missing_value(capsys):
    table = TABLE.assign(Arm=[(None, "a", "b")[number % 3] for number in TABLE["ID"]])
    pq.write_to_dataset(pa.table(table), "rows", partition_cols=["Arm"])
    assert main(f"{FIT} --group-col Arm".split()) == 2
    assert "the group 'Arm' is missing" in capsys.readouterr().err


def test_a_damaged_file_is_named(capsys):
    write(TABLE, TABLE)
    Path("rows/part.1.parquet").write_bytes(b"PAR1")
    assert main(FIT.split()) == 2
    assert "part.1.parquet: not a readable Parquet file" in capsys.readouterr().err
