"""Rare levels, covariates that a split cannot estimate, rare counts, and a backtest's horizon."""

import numpy as np
import pandas as pd
import pytest

import magma
from magma import DataError, DataWarning, Magma
from magma.baselines import LastValue

DATA = magma.simulate(12, 11, grid="common", grid_size=11, variance=4, noise_variance=0.25).data
MODEL = Magma("eq", "matern52", n_threads=1)


def test_an_individual_with_a_level_of_its_own_is_not_scored():
    table = DATA.assign(Site=np.where(DATA["ID"] == 7, "C", np.where(DATA["ID"] % 2, "A", "B")))
    with pytest.warns(DataWarning, match="without the level 'C' of 'Site'.*individual 7") as caught:
        result = magma.cross_validate(MODEL, table, covariate_cols="Site")
    assert len(caught) == 1
    assert sorted(result.table["ID"]) == [number for number in range(1, 13) if number != 7]

    model = Magma("eq").fit(table[table["ID"] < 7], covariate_cols="Site")
    with pytest.warns(DataWarning, match="without the level 'C'"):
        scores = magma.evaluate(model, table[table["ID"] >= 7])
    assert scores.mse == magma.evaluate(model, table[table["ID"] > 7]).mse
    with pytest.warns(DataWarning), pytest.raises(DataError, match="nothing to score"):
        magma.evaluate(model, table[table["ID"] == 7])


@pytest.mark.parametrize("values", [(0, 1), (0.0, 2.5), ("no", "yes"), (False, True)], ids=str)
def test_a_covariate_that_one_individual_has_is_left_out_of_its_fold(values):
    table = DATA.assign(Rare=np.where(DATA["ID"] == 7, *values[::-1]), Age=DATA["ID"] % 5)
    with pytest.warns(DataWarning, match="fold . leaves out 'Rare'") as caught:
        result = magma.cross_validate(MODEL, table, covariate_cols=["Rare", "Age"])
    assert len(caught) == 1
    assert len(result.table) == 12
    assert sorted(len(part.model.effects_) for part in result.parts) == [1, 2, 2]


@pytest.mark.parametrize(
    "dose",
    [
        (DATA["Input"] > 5) * (DATA["ID"] % 3),
        np.where(DATA["Input"] > 5, "after", "before"),
        pd.cut(DATA["Input"], [-1, 2, 5, 10], labels=["1", "2", "3"]),
    ],
    ids=["constant", "one level", "no level in common"],
)
def test_a_covariate_that_the_past_cannot_show_is_left_out(dose):
    with pytest.warns(DataWarning, match="cutoff 5 leaves out 'Dose'"):
        result = magma.backtest(MODEL, DATA.assign(Dose=dose), [5, 8], covariate_cols="Dose")
    assert result.splits["mse"][0] == magma.backtest(MODEL, DATA, 5).mse
    assert len(result.parts[1].model.effects_) > 0


def test_a_covariate_that_is_collinear_before_a_cutoff_is_left_out():
    planned = DATA["ID"] % 4
    table = DATA.assign(Planned=planned, Taken=planned * np.where(DATA["Input"] > 5, 0.5, 1))
    with pytest.warns(DataWarning, match="leaves out 'Taken'.*collinear with 'Planned"):
        result = magma.backtest(
            MODEL, table, 5, categorical_cols="Planned", covariate_cols=["Planned", "Taken"]
        )
    assert result.mse == magma.backtest(MODEL, table, 5, categorical_cols="Planned").mse


def test_a_covariate_that_is_constant_in_the_whole_table_is_an_error():
    with pytest.raises(DataError, match="'Dose' is the same in every row"):
        magma.backtest(MODEL, DATA.assign(Dose=1), 5, covariate_cols="Dose")


def test_a_cutoff_with_only_censored_rows_after_it_is_left_out():
    table = DATA.assign(Side=np.where(DATA["Input"] == 10, "below", ""))
    with pytest.warns(DataWarning) as caught:
        result = magma.backtest(MODEL, table, [7, 9], censored_col="Side")
    assert result.splits["cutoff"].tolist() == [7]
    assert "for the cutoff 9, every row to forecast is censored" in str(caught[-1].message)


def test_the_whole_table_says_whether_outputs_are_binary():
    random = np.random.default_rng(0)
    table = pd.DataFrame({"ID": np.arange(40).repeat(8), "Input": np.tile(np.arange(8), 40)})
    counts = random.poisson(0.05 * 1.7 ** table["Input"])
    table["Output"] = np.where(table["Input"] <= 4, counts.clip(0, 1), counts)
    result = magma.backtest(magma.AutoMagma(n_threads=1), table, 4)
    assert result.parts[0].model.likelihood_ == "negative_binomial"
    assert result.brier is None
    assert np.isfinite(result.nlpd)

    binary = Magma("constant", likelihood="bernoulli").fit(table[table["Input"] <= 4])
    with pytest.raises(DataError, match="a binary output is 0 or 1"):
        magma.evaluate(binary, table, cutoff=4)


def test_counts_stay_counts_while_they_are_all_zero():
    table = DATA.assign(Output=(DATA["Input"] > 5) * (DATA["ID"] % 3))
    result = magma.backtest(magma.AutoMagma(n_threads=1), table, 4)
    assert result.parts[0].model.likelihood_ == "negative_binomial"
    assert result.nlpd < 20


@pytest.mark.parametrize("answers", [(0, 1), ("no", "yes")], ids=str)
def test_outputs_stay_binary_before_the_first_event(answers):
    is_event = (DATA["Input"] > 5) & (DATA["ID"] % 2 == 0)
    table = DATA.assign(Output=np.where(is_event, *answers[::-1]))
    result = magma.backtest(magma.AutoMagma(n_threads=1), table, 4)
    assert result.parts[0].model.likelihood_ == "bernoulli"
    assert result.parts[0].forecast.mean.max() < 0.5


START = pd.Timestamp("2020-01-01")
MONTHS = DATA["Input"].map(lambda count: START + pd.DateOffset(months=int(count)))


@pytest.mark.parametrize(
    ("inputs", "cutoff", "horizon"),
    [
        (DATA["Input"], 4, 3),
        (DATA["Input"], 4.5, 2.5),
        (DATA["Input"] / 10 + 0.3, 0.7, 0.3),
        (START + pd.to_timedelta(DATA["Input"], "D"), "2020-01-05", 3),
        (START + pd.to_timedelta(DATA["Input"], "h"), "2020-01-01 04:00", "3h"),
        (pd.to_timedelta(DATA["Input"], "min"), "4min", pd.Timedelta(minutes=3)),
        (START + pd.to_timedelta(DATA["Input"], "D"), "2020-01-05", pd.offsets.Day(3)),
        (MONTHS, "2020-05-01", "3 months"),
        (MONTHS, "2020-05-01", pd.DateOffset(months=3)),
        (MONTHS.dt.tz_localize("Australia/Sydney"), "2020-05-01", "3mo"),
        (pd.to_datetime((2020 + DATA["Input"]).astype(int).astype(str)), "2024-01-01", "3y"),
    ],
)
def test_a_horizon_keeps_the_rows_within_it(inputs, cutoff, horizon):
    result = magma.backtest(LastValue(), DATA.assign(Input=inputs), cutoff, horizon=horizon)
    assert result.splits["n_forecast"].tolist() == [36]
    assert result.mse == magma.backtest(LastValue(), DATA[DATA["Input"] <= 7], 4).mse


@pytest.mark.parametrize(
    ("origin", "horizon"),
    [(START, "Visit 2"), (START, "1.5 years"), (START, "-1y"), (pd.Timedelta(0), "3 months")],
)
def test_a_label_is_no_number_of_days(origin, horizon):
    table = DATA.assign(Input=origin + pd.to_timedelta(DATA["Input"], "D"))
    with pytest.raises(ValueError, match="horizon must be a positive duration"):
        magma.backtest(LastValue(), table, origin + pd.Timedelta(days=4), horizon=horizon)


def test_a_cutoff_with_nothing_within_its_horizon():
    with pytest.warns(DataWarning, match="within the horizon 0.6 of the cutoff 4, which is left"):
        result = magma.backtest(LastValue(), DATA, [4, 4.5], horizon=0.6)
    assert result.splits["cutoff"].tolist() == [4.5]
    with pytest.raises(DataError, match=r"within the horizon 0\.6 of the cutoff 4"):
        magma.backtest(LastValue(), DATA, 4, horizon=0.6)


@pytest.mark.parametrize("horizon", [0, -1, np.nan, np.inf, "soon", "3h", [1, 2], True])
def test_a_bad_horizon_is_refused(horizon):
    with pytest.raises(ValueError, match="horizon must be a positive number"):
        magma.backtest(LastValue(), DATA, 4, horizon=horizon)


@pytest.mark.parametrize("role", ["covariate_cols", "categorical_cols", "group_col"])
def test_a_column_of_lists_that_the_model_needs_is_refused_by_name(role):
    table = DATA.assign(Site=DATA["ID"] % 2)
    model = Magma("eq", n_threads=1).fit(table, **{role: "Site"})
    with pytest.raises(DataError, match=r"'Site'.*list"):
        magma.evaluate(model, table.assign(Site=[[site] for site in table["Site"]]))
