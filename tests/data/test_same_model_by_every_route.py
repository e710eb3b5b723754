"""A table with covariates, groups or other outputs gives the same model by every route."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from tables import curves

import magma
import magma.distributed
from magma import DataError, DataWarning, Magma
from magma._cli import main
from magma._data.design import Design
from magma._data.schema import Schema
from magma.kernels import EQ

BASE = curves(18, (4, 6))
HELD = {"noise_variance": 0.2, "optimize": False, "n_threads": 1}
#: The values of a column, and whether it is categorical, with them in that order.
LEVELS = [
    (["b", "c", "a"], False),
    (["1.1", "1.10", "1.2"], False),
    (["12h", "24h", "36h"], False),
    (["2020Q1", "2020Q2", "2020Q3"], False),
    (["01", "02", "10"], False),
    (["10", "20", "None"], False),
    (["1", "2", "3"], True),
    (["3", "1", "2"], True),
    (["low", "mid", "high"], True),
    ([1, 2, 10], True),
    (["2", "10", "1"], True),
]
NUMBERS = [([1, 2, 10], False), ([0.5, 1.25, -3.0], False), ([True, False, False], False)]
ANSWERS = [
    (["no", "Yes"], False),
    (["-", "+"], False),
    (["yes", "no"], True),
    ([0, 1], False),
    ([False, True], False),
]

pytestmark = pytest.mark.filterwarnings("ignore:.*holds both '1.1' and '1.10'")


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="sync"):
        yield


def column(kind, codes):
    values, is_categorical = kind
    if is_categorical:
        return pd.Categorical.from_codes(codes, values)
    return np.array(values)[codes].tolist()


def described(site, arm, shift=1):
    """The first row has neither the first level nor the last, so no order comes by chance."""
    sites = (BASE["ID"] + shift) % 3
    arms = (BASE["ID"] // 3 + shift) % 3
    table = BASE.assign(Site=column(site, sites), Arm=column(arm, arms))
    return table.assign(Output=table["Output"] + 3 * (sites == 1) + arms * table["Input"] / 5)


def routes(table, folder):
    """The table in each library and file that can hold all that it says."""
    categorical = [name for name in table if table[name].dtype == "category"]
    texts = [name for name in categorical if table[name].cat.categories.dtype.kind == "O"]
    arrow = pa.table(table)
    yield table.iloc[::-1]
    yield table.set_index(list(table.columns.drop(["Input", "Output"])))
    yield dict(table.items())
    yield arrow
    yield magma.read_table(arrow)
    table.rename(columns=str.upper).to_parquet(folder / "t.parquet")
    yield folder / "t.parquet"
    if texts == categorical:
        enums = {name: pl.Enum(table[name].cat.categories.tolist()) for name in texts}
        polars = pl.from_pandas(table).cast(dict.fromkeys(texts, pl.String)).cast(enums)
        yield polars
        yield polars.to_dict()
        polars.write_parquet(folder / "polars.parquet")
        yield folder / "polars.parquet"
    if "Site" in table and all(name != "Output" for name in categorical):
        yield arrow.to_pandas(types_mapper=pd.ArrowDtype)
    if not categorical:
        table.rename(columns=str.upper).to_csv(folder / "t.csv", index=False)
        yield folder / "t.csv"
        table.to_csv(folder / "semicolons.csv", index=False, sep=";", decimal=",")
        yield folder / "semicolons.csv"
        magma.write_table(table, folder / "t.xlsx")
        yield folder / "t.xlsx"


def assert_same_panel(design, table, others):
    schema, expected = Schema.named("ID", "Input", "Output", design).learn(table)
    for data in [*others, schema.to_frame(expected)]:
        learned, panel = Schema.named("ID", "Input", "Output", design).learn(data)
        assert learned.design.terms == schema.design.terms
        assert list(map(str, learned.design.groups)) == list(map(str, schema.design.groups))
        assert learned.design.labels == schema.design.labels
        # The table is read once to learn from, and once as a later table is.
        for found in (panel, schema.observations(data)[0]):
            found = found.select(found.ids.find(expected.ids.values)).compact()
            for field in ("y", "covariates", "exposures", "sides", "groups"):
                if getattr(expected, field) is not None:
                    assert_allclose(getattr(found, field), getattr(expected, field), rtol=1e-14)


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(site=st.sampled_from(LEVELS + NUMBERS), arm=st.sampled_from(LEVELS + NUMBERS))
def test_covariates_and_groups_give_the_same_panel(tmp_path_factory, site, arm):
    table = described(site, arm)
    design = Design.named("Site", "Arm", outcome="real")
    assert_same_panel(design, table, routes(table, tmp_path_factory.mktemp("routes")))


@pytest.mark.parametrize("outcome", ["binary", "any"])
@pytest.mark.parametrize("answers", ANSWERS, ids=str)
def test_binary_outputs_give_the_same_panel(tmp_path, answers, outcome):
    is_one = (BASE.index % 3 == 0).astype(int)
    table = BASE.assign(Output=column(answers, is_one))
    design = Design.named(outcome=outcome)
    assert Schema.named("ID", "Input", "Output", design).learn(table)[1].y.sum() == is_one.sum()
    assert_same_panel(design, table, routes(table, tmp_path))


@pytest.mark.parametrize("exposures", [[1, 2, 7], [0.5, 1.25, 3.0], ["1h", "2h", "30min"]], ids=str)
def test_exposures_give_the_same_panel(tmp_path, exposures):
    table = BASE.assign(Output=BASE.index % 5, Weeks=column((exposures, False), BASE["ID"] % 3))
    design = Design.named(exposure_col="Weeks", outcome="count")
    assert_same_panel(design, table, routes(table, tmp_path))


@pytest.mark.parametrize("is_categorical", [False, True])
@pytest.mark.parametrize(
    "sides",
    [[0, -1, 1], ["none", "below", "above"], ["=", "<", ">"], ["-", "-1.00", "+1"]],
    ids=str,
)
def test_censoring_gives_the_same_panel(tmp_path, sides, is_categorical):
    codes = (BASE["Output"] < 19) + 2 * (BASE["Output"] > 27)
    table = BASE.assign(
        Output=BASE["Output"].clip(19, 27), Side=column((sides, is_categorical), codes)
    )
    design = Design.named(censored_col="Side", outcome="real")
    assert_same_panel(design, table, routes(table, tmp_path))


def held():
    return Magma(EQ(2, 2), EQ(9, 2), group_kernel=EQ(1, 3), **HELD)


ROLES = {"covariate_cols": "Site", "group_col": "Arm"}


@pytest.mark.parametrize("kind", LEVELS + NUMBERS[:2], ids=str)
def test_dask_and_folders_give_the_same_effects(tmp_path, kind):
    table = described(kind, kind).sort_values(["Site", "Arm"])  # Each partition lacks levels.
    expected = held().fit(table, **ROLES)
    model = magma.distributed.fit(held(), dd.from_pandas(table, 4, sort=False), **ROLES)
    assert model.groups_ == expected.groups_
    pd.testing.assert_frame_equal(model.effects_, expected.effects_, rtol=1e-6)

    (tmp_path / "rows").mkdir()
    for place, rows in enumerate(np.array_split(np.arange(len(table)), 4)):
        table.iloc[rows].rename(columns=str.lower).to_parquet(tmp_path / "rows" / f"{place}.pq")
    table.to_parquet(tmp_path / "all.parquet")
    models = []
    for source in ("rows", "all.parquet"):
        flags = "--covariate-cols Site --group-col Arm --kernel eq --no-optimize --threads 1"
        saved = str(tmp_path / "model")
        assert main(["fit", str(tmp_path / source), "-o", saved, *flags.split()]) == 0
        models.append(magma.load(saved))
        assert models[-1].effects_["term"].tolist() == expected.effects_["term"].tolist()
    assert_allclose(*(each.effects_["estimate"] for each in models), rtol=1e-5)


@pytest.mark.parametrize("kind", [LEVELS[1], LEVELS[5], LEVELS[7], LEVELS[9]], ids=str)
def test_scoring_gives_the_same_fits(tmp_path, kind):
    table = described(kind, kind)
    terms = held().fit(table, **ROLES).effects_["term"].tolist()
    for run, argument in ((magma.cross_validate, 2), (magma.backtest, 8)):
        expected = run(held(), table, argument, **ROLES)
        for data in routes(table, tmp_path):
            result = run(held(), data, argument, **ROLES)
            assert result.parts[0].model.effects_["term"].tolist() == terms
            assert result.mse == pytest.approx(expected.mse, rel=1e-8)


@pytest.mark.parametrize("texts", [["2", "9", "10"], ["-10", "-2", "3"], ["2.5", "9.5", "10.5"]])
def test_levels_that_are_digits_come_in_the_order_of_their_numbers(tmp_path, texts):
    table = described((texts, False), (texts, False))
    roles = {"categorical_cols": "Site", "group_col": "Arm"}
    lazy = dd.from_pandas(table.sort_values("Site"), 3, sort=False)
    models = [held().fit(data, **roles) for data in (table, *routes(table, tmp_path))]
    models.append(magma.distributed.fit(held(), lazy, **roles))
    models.append(held().fit(models[0].training_data(), **roles))
    for model in models:
        assert list(map(str, model.groups_)) == texts
        assert list(map(str, model.effects_["term"])) == [f"Site[{text}]" for text in texts[1:]]


def test_levels_that_are_digits_give_the_folds_of_their_numbers():
    table = described(NUMBERS[0], NUMBERS[0])
    expected = magma.cross_validate(held(), table, 4, group_col="Arm")
    result = magma.cross_validate(held(), table.astype({"Arm": str}), 4, group_col="Arm")
    pd.testing.assert_frame_equal(result.table, expected.table)


def test_categoricals_without_an_order_of_their_own_are_sorted():
    """They come in the order that pandas gives to the categories of such a column."""
    table = described(LEVELS[10], LEVELS[6]).astype({"Site": str})
    arrow = pa.table(table)
    encoded = arrow.set_column(3, "Site", arrow["Site"].dictionary_encode())
    for data in (encoded, pl.from_pandas(table).cast({"Site": pl.Categorical})):
        terms = held().fit(data, **ROLES).effects_["term"]
        assert list(map(str, terms)) == ["Site[10]", "Site[2]"]
    lazy = dd.from_pandas(table.sort_values("Site"), 3, sort=False).astype({"Site": "category"})
    terms = magma.distributed.fit(held(), lazy, **ROLES).effects_["term"]
    assert terms.tolist() == ["Site[10]", "Site[2]"]


@pytest.mark.parametrize(("no", "yes"), [("no", "yes"), ("no", "Yes"), ("-", "+")])
def test_an_encoding_does_not_flip_a_binary_output(tmp_path, no, yes):
    table = BASE.assign(Output=np.where(BASE.index % 4 == 0, yes, no))
    arrow = pa.table(table)
    encoded = arrow.set_column(2, "Output", arrow["Output"].dictionary_encode())
    pq.write_table(encoded, tmp_path / "t.parquet")
    polars = pl.from_pandas(table).cast({"Output": pl.Categorical})
    polars.write_parquet(tmp_path / "polars.parquet")
    files = [tmp_path / "t.parquet", tmp_path / "polars.parquet"]
    schema = Schema.named("ID", "Input", "Output", Design.named(outcome="binary"))
    for data in (table.astype({"Output": "category"}), encoded, polars, *files):
        assert schema.learn(data)[0].design.labels == (no, yes)


def test_a_declared_order_of_answers_reaches_every_fold():
    table = BASE.assign(Output=pd.Categorical.from_codes((BASE.index % 4 == 0) * 1, ["yes", "no"]))
    model = Magma("constant", likelihood="bernoulli")
    for part in magma.cross_validate(model, pa.table(table), 2).parts:
        assert part.model._schema.design.labels == ("yes", "no")
        assert part.forecast.mean.mean() < 0.5


def test_categorical_cols_declares_numbers_to_be_categories(tmp_path):
    table = described(NUMBERS[0], LEVELS[0])
    expected = held().fit(table.astype({"Site": "category"}), **ROLES).effects_
    assert expected["term"].tolist() == ["Site[2]", "Site[10]"]
    pyreadstat.write_sav(table, tmp_path / "t.sav")
    for data in (*routes(table, tmp_path), tmp_path / "t.sav"):
        model = held().fit(data, **ROLES, categorical_cols="Site")
        assert list(map(str, model.effects_["term"])) == ["Site[2]", "Site[10]"]
        assert_allclose(model.effects_["estimate"], expected["estimate"], rtol=1e-6)
    lazy = dd.from_pandas(table, 3)
    model = magma.distributed.fit(held(), lazy, group_col="Arm", categorical_cols="Site")
    pd.testing.assert_frame_equal(model.effects_, expected, rtol=1e-6)
    line = f"fit --categorical-cols Site {tmp_path / 't.csv'} --kernel eq -o {tmp_path / 'model'}"
    assert main(line.split()) == 0
    assert magma.load(tmp_path / "model").effects_["term"].tolist() == ["Site[2]", "Site[10]"]


def test_text_that_is_read_as_numbers_is_warned_of():
    table = described(NUMBERS[0], LEVELS[0]).astype({"Site": str})
    for fit in (
        lambda: held().fit(table, **ROLES),
        lambda: magma.distributed.fit(held(), dd.from_pandas(table, 3), **ROLES),
        lambda: magma.cross_validate(held(), table, **ROLES).parts[0].model,
    ):
        with pytest.warns(DataWarning, match="'Site' is text.*categorical_cols") as caught:
            assert fit().effects_["term"].tolist() == ["Site"]
        assert len(caught) == 1


@pytest.mark.parametrize("levels", [["1.10", "1.20"], ["12h", "24h"], ["2020-01-31", "2020-02-29"]])
def test_a_group_in_a_text_file_keeps_its_spelling(tmp_path, levels):
    table = BASE.assign(Arm=column((levels, False), BASE["ID"] % 2))
    table.to_csv(tmp_path / "t.csv", index=False)
    assert held().fit(tmp_path / "t.csv", group_col="Arm").groups_ == levels


def test_many_durations_with_units_are_a_measurement(tmp_path):
    table = BASE.assign(Wait=[f"{row} days" for row in BASE.index])
    table.to_csv(tmp_path / "t.csv", index=False)
    model = Magma("eq", **HELD).fit(tmp_path / "t.csv", covariate_cols="Wait")
    assert sorted(model.training_data()["Wait"] / 86400) == list(BASE.index)


def test_read_table_does_not_merge_labels(tmp_path):
    table = described(LEVELS[1], LEVELS[2])
    table.to_csv(tmp_path / "t.csv", index=False)
    frame = magma.read_table(tmp_path / "t.csv")
    assert frame["Site"].tolist() == table["Site"].tolist()
    held().fit(frame, **ROLES).save(tmp_path / "model")  # Its groups are durations.
    assert_array_equal(
        magma.load(tmp_path / "model").predict(frame).mean,
        held().fit(frame, **ROLES).predict(frame).mean,
    )


@pytest.mark.parametrize(("is_flag", "code"), [(False, -99), (False, 999), (False, 0), (True, 9)])
def test_a_missing_code_in_a_covariate_is_warned_of(tmp_path, is_flag, code):
    values = BASE["ID"] % 2 if is_flag else 25 + np.sin(BASE["ID"])
    table = BASE.assign(Dose=values.mask(BASE["ID"] == 3, code))
    table.to_csv(tmp_path / "t.csv", index=False)
    model = Magma("eq", **HELD)
    for fit in (
        lambda: model.fit(table, covariate_cols="Dose"),
        lambda: model.fit(tmp_path / "t.csv", covariate_cols="Dose"),
        lambda: magma.distributed.fit(model, dd.from_pandas(table, 3), covariate_cols="Dose"),
    ):
        with pytest.warns(DataWarning, match=f"'Dose' holds {code} for individual '?3.*a code"):
            fit()


@pytest.mark.parametrize("doses", [[0, 80, 100], [1, 3, 9], [-1, 0, 1], [0, 0, 1]], ids=str)
def test_ordinary_doses_are_not_taken_for_codes(recwarn, doses):
    kind = (doses, False)
    held().fit(described(kind, kind), **ROLES)
    assert list(recwarn) == []


@pytest.mark.parametrize("role", ["Site", "Arm"])
@pytest.mark.parametrize(
    ("levels", "message"),
    [
        ([1, 2, -99], "has the level -99"),
        ([1, 2, 9], "has the level 9"),
        (["a", "b", "NA"], "has the level 'NA'"),
        (["Saint-Denis", "Saint Denis", "Paris"], "holds both"),
        (["Zürich", "Zurich", "Bern"], "holds both"),
    ],
)
def test_doubtful_levels_are_warned_of(role, levels, message):
    kinds = {"Site": LEVELS[0], "Arm": LEVELS[0], role: (levels, True)}
    with pytest.warns(DataWarning, match=f"'{role}' {message}"):
        held().fit(described(*kinds.values()), **ROLES)


def test_a_stray_word_among_numbers_has_the_users_row_on_dask():
    table = BASE.assign(Dose=(BASE.index / 7).astype(str))
    table.loc[70, "Dose"] = "high"
    with pytest.raises(DataError, match="'Dose' holds 'high' in row 70"):
        magma.distributed.fit(Magma("eq"), dd.from_pandas(table, 3), covariate_cols="Dose")


@pytest.mark.parametrize("limits", [(1.7, 1.7), (1.3, 1.7), (1.0, 1.5, 2.0), np.linspace(1, 2, 40)])
@pytest.mark.parametrize("side", [1, -1])
def test_the_side_of_censoring_is_checked_against_each_limit(recwarn, limits, side):
    table = curves(40, (8, 8))
    truth = side * (5 - 0.5 * table["Input"] + np.sin(table["ID"]) / 2)
    limit = side * np.resize(limits, 40)[table["ID"]]
    is_beyond = side * truth < side * limit
    table["Output"] = truth.mask(is_beyond, limit)
    schema = Schema.named("ID", "Input", "Output", Design.named(censored_col="C", outcome="real"))
    schema.learn(table.assign(C=-side * is_beyond))
    assert list(recwarn) == []
    with pytest.warns(DataWarning, match=f"'C' says that {is_beyond.sum()} rows lie"):
        schema.learn(table.assign(C=side * is_beyond))


LABELS = [["12h", "24h", "6h"], ["1.10", "1.20", "2.50"], ["2020Q1", "2020Q2", "2021Q1"]]


@pytest.mark.parametrize("labels", LABELS, ids=str)
@pytest.mark.parametrize("names", [{}, {"input_col": "Input", "output_col": "Output"}])
@pytest.mark.parametrize("role", ["covariate_cols", "categorical_cols"])
def test_labels_that_read_table_converted_stay_labels(tmp_path, labels, names, role):
    described((labels, False), (labels, False)).to_csv(path := tmp_path / "t.csv", index=False)
    roles = {role: "Site", "group_col": "Arm"}
    expected = held().fit(path, **roles)
    frame = magma.read_table(path, **names)
    assert frame["Arm"].dtype.kind in "fmM"
    model = held().fit(frame, **roles)
    assert model.groups_ == labels
    pd.testing.assert_frame_equal(model.effects_, expected.effects_)
    spread = magma.distributed.fit(held(), dd.from_pandas(frame, 3), **roles)
    assert spread.groups_ == labels
    assert spread.effects_["term"].tolist() == expected.effects_["term"].tolist()

    # The converted values still find their levels in a frame that has no marks.
    bare = pd.DataFrame(frame.to_dict("list"))
    for at in (frame, bare):
        assert_allclose(model.predict(at).mean, expected.predict(path).mean)
    scores = [magma.cross_validate(held(), data, 2, **roles).mse for data in (frame, path)]
    assert scores[0] == pytest.approx(scores[1])


def test_a_column_that_was_changed_after_read_table_keeps_its_new_values(tmp_path):
    table = described((LABELS[0], False), (LABELS[1], False))
    table.to_csv(tmp_path / "t.csv", index=False)
    frame = magma.read_table(tmp_path / "t.csv")
    frame["Site"] = frame["Site"] / pd.Timedelta("1h")
    frame["Arm"] = frame["Arm"].replace(2.5, 3.5)
    model = held().fit(frame, **ROLES)
    assert model.effects_["term"].tolist() == ["Site"]
    assert model.groups_ == [1.1, 1.2, 3.5]
    frame["Arm"] = pd.Categorical(frame["Arm"].replace(3.5, 2.5), [2.5, 1.2, 1.1])
    assert held().fit(frame, **ROLES).groups_ == [2.5, 1.2, 1.1]
