"""Fits and forecasts on Dask: on two worker processes, and on this machine alone."""

import os
import signal
import tempfile

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from tables import ROLES, curves, described, every_case

import magma
from magma import DataError, Magma
from magma._cli import main
from magma.distributed import _fit, _passes, fit, predict
from magma.kernels import EQ, Interpolated, Matern12, Matern32

pytestmark = pytest.mark.xdist_group("cluster")

TABLE = described(curves(300, (3, 12), grid=None)).sample(frac=1, random_state=0, ignore_index=True)
HELD = {"noise_variance": 0.2, "optimize": False}


def scattered(table, count=5):
    """Each individual's rows lie in many partitions."""
    return dd.from_pandas(table.reset_index(drop=True), npartitions=count)


@pytest.fixture(scope="module")
def cluster():
    settings = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
            **settings,
        ) as made,
        Client(made, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(params=["two workers", "this machine"])
def scheduler(request, monkeypatch):
    monkeypatch.setattr(_fit, "_SAMPLED_ROWS", 700)
    chosen = request.getfixturevalue("cluster").get if request.param == "two workers" else "threads"
    with dask.config.set(scheduler=chosen):
        yield


@pytest.mark.parametrize(
    ("mean_kernel", "table", "settings", "roles"),
    [
        (EQ(9, 2), TABLE, {"transform": "log"}, {}),
        (
            Matern12(9, 4),
            TABLE.assign(Input=TABLE["Input"].round(2), ID="p" + TABLE["ID"].astype(str)),
            {},
            {},
        ),
        (
            Interpolated(Matern32(9, 3), np.linspace(0.1, 9.9, 20)),
            TABLE,
            {"group_kernel": EQ(1, 3)},
            ROLES,
        ),
    ],
    ids=["polynomials", "a grid", "knots and groups"],
)
def test_the_likelihood_at_fixed_parameters_is_one_machines(
    scheduler, mean_kernel, table, settings, roles
):
    alone = Magma(Matern32(2, 1.5), mean_kernel, **HELD, **settings).fit(table, **roles)
    model = fit(Magma(Matern32(2, 1.5), mean_kernel, **HELD, **settings), scattered(table), **roles)
    assert model.log_likelihood_ == pytest.approx(alone.log_likelihood_, rel=1e-9)
    np.testing.assert_allclose(
        model.mean_process([1, 5]).mean, alone.mean_process([1, 5]).mean, 1e-8
    )
    np.testing.assert_allclose(model.effects_["std_error"], alone.effects_["std_error"], 1e-7)
    assert model.training_data() is None
    assert "300 individuals" in model.summary()


@pytest.mark.parametrize(
    "settings",
    [{}, {"kernel": "eq", "hyperparameters": "scale", "transform": "log"}],
    ids=["default", "scales"],
)
def test_a_fitted_models_forecasts_are_one_machines(scheduler, settings, tmp_path):
    given = described(curves(6, (3, 9), grid=None, seed=1, first_id=1000))
    at = given.drop(columns="Output").assign(Input=given["Input"] / 2)
    fit(Magma(**settings), scattered(TABLE), **ROLES).save(tmp_path / "model")
    ours, theirs = (
        each.predict(at, given)
        for each in (magma.load(tmp_path / "model"), Magma(**settings).fit(TABLE, **ROLES))
    )
    np.testing.assert_allclose((ours.mean - theirs.mean) / theirs.std, 0, atol=0.05)
    np.testing.assert_allclose(ours.std, theirs.std, 0.05)


def test_a_worker_may_die_in_the_middle_of_a_fit(cluster, monkeypatch):
    monkeypatch.setattr(_fit, "_SAMPLED_ROWS", 700)
    pool, calls = _passes.PartitionedPasses.pool, []

    def pool_after_a_death(*arguments):
        calls.append(set(cluster.scheduler_info(n_workers=-1)["workers"]))
        if len(calls) == 3:
            os.kill(min(cluster.run(os.getpid).values()), signal.SIGKILL)
        return pool(*arguments)

    with dask.config.set(scheduler=cluster.get):
        expected = fit(Magma("eq", hyperparameters="scale"), scattered(TABLE))
        monkeypatch.setattr(_passes.PartitionedPasses, "pool", pool_after_a_death)
        found = fit(Magma("eq", hyperparameters="scale"), scattered(TABLE))
    assert calls[-1] != calls[0]
    assert (found.log_likelihood_, found.kernel_) == (expected.log_likelihood_, expected.kernel_)


def test_forecasts_are_lazy_and_one_machines(scheduler):
    model, (given, at) = Magma("eq", "eq").fit(curves()), every_case()
    at = at[at["ID"] != 999].reset_index(drop=True)
    texts = given.assign(ID=given["ID"].astype(str))
    lazy = predict(model, scattered(at, 3), scattered(texts, 2), level=0.8)
    assert isinstance(lazy, dd.DataFrame)
    pd.testing.assert_frame_equal(
        lazy.compute().sort_index(), model.predict(at, given).to_frame(0.8)
    )
    found = predict(model, [1.0, 2.0], scattered(given, 4)).compute()
    expected = model.predict([1.0, 2.0], given).to_frame()
    pd.testing.assert_frame_equal(
        *(each.sort_values(["ID", "Input"], ignore_index=True) for each in (found, expected))
    )
    trained = at[at["ID"] < 2].reset_index(drop=True)
    pd.testing.assert_frame_equal(
        predict(model, scattered(trained, 2)).compute(), model.predict(trained).to_frame()
    )


def spoilt(column, value, rows=(1500,)):
    return TABLE.assign(**{column: TABLE[column].mask(TABLE.index.isin(rows), value)})


@pytest.mark.parametrize(
    "table",
    [
        spoilt("Output", np.inf),
        spoilt("Dose", np.nan),
        spoilt("Arm", None),
        TABLE.assign(Output=TABLE["Output"].astype(str).mask(TABLE.index == 1500, "fast")),
        TABLE.drop(columns="Output"),
        TABLE.assign(Output=np.nan),
    ],
    ids=["infinite", "a covariate", "a group", "text", "no column", "no rows"],
)
def test_bad_rows_get_one_machines_error(table):
    with pytest.raises(DataError) as expected:
        Magma("eq").fit(table, **ROLES)
    with pytest.raises(DataError) as found:
        fit(Magma("eq"), scattered(table), **ROLES)
    assert str(found.value) == str(expected.value)


@pytest.mark.parametrize(
    "table",
    [
        spoilt("Output", np.nan, (700, 1500, 1501)),
        pd.concat([TABLE, TABLE], ignore_index=True),
        spoilt("Output", 9e3),
    ],
    ids=["missing", "twice", "an outlier"],
)
def test_doubtful_rows_get_one_machines_warning(table):
    with pytest.warns(magma.DataWarning) as expected:
        Magma("eq").fit(table)
    with pytest.warns(magma.DataWarning) as found:
        fit(Magma("eq"), scattered(table))
    assert [str(w.message).split("such as")[0][:130] for w in found] == [
        str(w.message).split("such as")[0][:130] for w in expected
    ]


def test_dates_an_index_of_ids_and_empty_partitions(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    table = curves(4, (6, 9))
    table["Input"] = pd.Timestamp("2020-03-01") + pd.to_timedelta(table["Input"], "D")
    frame = dd.from_pandas(table.set_index("ID"), npartitions=4).repartition(npartitions=9)
    assert fit(Magma("eq"), frame).log_likelihood_ == pytest.approx(
        Magma("eq").fit(table).log_likelihood_, abs=0.01
    )
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("model", "roles", "name"),
    [
        (magma.AutoMagma(), {}, "AutoMagma"),
        (magma.MagmaClust(), {}, "MagmaClust"),
        (Magma(likelihood="poisson"), {}, "likelihood='poisson'"),
        (Magma(hyperparameters="individual"), {}, "hyperparameters='individual'"),
        (Magma(), {"censored_col": "Dose"}, "censored_col"),
    ],
)
def test_what_is_not_served_is_refused_by_name(model, roles, name):
    with pytest.raises(ValueError, match=f"does not take {name}"):
        fit(model, scattered(TABLE), **roles)


@pytest.mark.parametrize("on_cluster", [False, True])
def test_the_commands_take_folders(on_cluster, request, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = TABLE.rename(columns={"Input": "Age"})
    scattered(table).to_parquet("rows")
    where = f"--scheduler {request.getfixturevalue('cluster').scheduler.address}" * on_cluster
    for line in (
        "fit rows -o model.magma --kernel eq --input-col Age --covariate-cols Sex",
        "predict model.magma --given rows --at 1,2 -o out",
        "predict model.magma --given rows --at rows -o out.csv",
    ):
        assert main(f"{line} {where}".split()) == 0
    assert capsys.readouterr().err == ""
    model = magma.load("model.magma")
    for found, at in ((pd.read_parquet("out"), [1, 2]), (pd.read_csv("out.csv"), table)):
        expected = model.predict(at, table).to_frame()
        np.testing.assert_allclose(
            *(each.sort_values(["ID", "Age"])["mean"] for each in (found, expected))
        )


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("fit rows -o model --where Sex=F", "--where cannot"),
        ("fit rows -o model --auto", "AutoMagma"),
        ("fit . -o model", "only Parquet files, but has saved.magma"),
        ("predict saved.magma --given rows --at 1 -o rows", "not empty"),
        ("predict saved.magma --given rows --at 1 -o out --output-col Sex", "not a number"),
    ],
)
def test_the_commands_refuse_and_leave_nothing(line, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    scattered(TABLE).to_parquet("rows")
    Magma("eq").fit(curves()).save("saved.magma")
    assert main(line.split()) == 2
    assert cause in capsys.readouterr().err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["rows", "saved.magma"]


def test_a_rare_first_level_and_many_partitions(monkeypatch):
    monkeypatch.setattr(_fit, "_SAMPLED_ROWS", 400)
    sizes, searched = [], _fit._searched
    monkeypatch.setattr(_fit, "_searched", lambda *a: sizes.append(len(a[1].y)) or searched(*a))
    table = TABLE.assign(Sex=TABLE["Sex"].mask(TABLE["ID"] == 203, "?!"))
    model = fit(Magma("eq"), scattered(table, 20), covariate_cols="Sex")
    alone = Magma("eq").fit(table, covariate_cols="Sex")
    np.testing.assert_allclose(model.effects_["estimate"], alone.effects_["estimate"], atol=0.01)
    assert 300 < sizes[0] < 550
    with pytest.raises(DataError, match="'Twice' is collinear with 'Dose'"):
        fit(
            model,
            scattered(table.assign(Twice=2 * table["Dose"])),
            covariate_cols=["Dose", "Twice"],
        )


@pytest.mark.parametrize("ids", ["{}", "p{}"])
def test_forecasts_have_the_types_that_they_declare(ids, tmp_path):
    table = TABLE.assign(Input=TABLE["Input"].round().astype(int))
    names = table["ID"] if ids == "{}" else table["ID"].map(ids.format)
    given, model = scattered(table.assign(ID=names.astype("category"))), Magma("eq").fit(curves())
    predict(model, [0.5, 1.5], given).to_parquet(tmp_path / "out")
    assert set(pd.read_parquet(tmp_path / "out")["Input"]) == {0.5, 1.5}


def test_a_forecasts_error_names_the_row_by_its_index():
    lazy = predict(Magma("eq").fit(curves()), [1], scattered(spoilt("Output", np.inf)))
    with pytest.raises(DataError, match=f"the index 1500, ID {TABLE['ID'][1500]}"):
        lazy.compute()


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (TABLE.drop(columns="Output"), "has no column 'Output'"),
        (TABLE.assign(ID="p"), "holds text"),
    ],
)
def test_a_file_unlike_the_others_is_named(other, cause, tmp_path, capsys):
    TABLE.to_parquet(tmp_path / "a.parquet")
    other.to_parquet(tmp_path / "b.parquet")
    assert main(["fit", str(tmp_path), "-o", str(tmp_path / "model")]) == 2
    assert cause in (error := capsys.readouterr().err)
    assert "b.parquet" in error


@pytest.mark.parametrize("hyperparameters", ["common", "scale"])
def test_a_sample_of_the_partitions_comes_before_them_all(monkeypatch, hyperparameters):
    for name, value in (("_SAMPLED_ROWS", 100), ("_GROWTH", 3), ("_FEWEST_SAMPLED", 10)):
        monkeypatch.setattr(_fit, name, value)
    pool, sizes = _passes.PartitionedPasses.pool, []
    monkeypatch.setattr(
        _passes.PartitionedPasses,
        "pool",
        lambda *a: sizes.append(len(a[0].partitions.parts)) or pool(*a),
    )
    model, alone = (Magma("eq", hyperparameters=hyperparameters) for _ in range(2))
    fit(model, scattered(TABLE, 6))
    assert (sizes[0], sizes[-1]) == (2, 6)
    assert model.log_likelihood_ == pytest.approx(alone.fit(TABLE).log_likelihood_, abs=0.1)
