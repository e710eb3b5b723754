"""The `magma` command."""

import io
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from tables import ROLES, curves, described

import magma
from magma._cli import main
from magma._cli.outputs import with_clocks
from magma._cli.swimmers import simulate_swimmers
from magma._cli.targets import parse_targets
from magma._data.schema import Schema


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch):
    """Work in a folder that holds train.csv, new.csv and model.magma."""
    monkeypatch.chdir(tmp_path)
    data = magma.simulate(12, 8, variance=4, noise_variance=0.25).data
    data[data.ID <= 10].to_csv("train.csv", index=False)
    data[data.ID > 10].to_csv("new.csv", index=False)
    magma.Magma("eq").fit("train.csv").save("model.magma")
    return data


@pytest.fixture
def run(capsys):
    def run(line, warning=None):
        status, (out, err) = main(line.split()), capsys.readouterr()
        assert status == 0
        assert (warning in err and err.count("\n") == 1) if warning else err == ""
        return out

    return run


@pytest.fixture
def refused(capsys):
    def refused(line):
        before = {path: path.read_bytes() for path in Path().iterdir()}
        status, (out, err) = main(line.split()), capsys.readouterr()
        assert (status, out, err.count("\n")) == (2, "", 1)
        assert {path: path.read_bytes() for path in Path().iterdir()} == before
        return err

    return refused


def frame(text):
    return pd.read_csv(io.StringIO(text))


def start(*arguments, **environment):
    command = [sys.executable, "-m", "magma", *arguments]
    pipe = subprocess.PIPE
    return subprocess.Popen(command, stdout=pipe, stderr=pipe, env=os.environ | environment)


def test_version_and_help(run):
    assert run("--version") == f"magma {magma.__version__}\n"
    for command in ("fit", "predict", "show", "evaluate", "simulate", "demo"):
        assert command in run("--help")
        assert run(f"{command} --help").startswith(f"usage: magma {command}")


def test_predict_gives_centiles_and_crossings(run, data):
    forecast = magma.load("model.magma").predict([2, 4, 6], "new.csv")
    value = round(float(forecast.mean[1]), 2)
    command = "predict model.magma --given new.csv --at 2,4,6"
    table = frame(run(f"{command} --centiles 3,97.5 --cdf {value} --crossing {value} --below"))
    assert list(table)[6:] == ["centile_3", "centile_97.5", "cdf", "crossing"]
    assert_allclose(table[["centile_3", "centile_97.5"]].T, forecast.quantile([0.03, 0.975]))
    assert_allclose(table["cdf"], forecast.cdf(value))
    assert_allclose(table["crossing"], forecast.crossing(value, below=True))
    assert_allclose(frame(run(f"{command} --crossing -1e3"))["crossing"], 1)


def test_predict_gives_the_centiles_of_a_file_of_outputs(run, data):
    rows = data[data.ID > 10].sort_values("Output")
    rows = rows.assign(Input=np.linspace(9, 2, len(rows)))
    rows.drop(columns="ID")[:8].to_csv("measured.csv", index=False)
    expected = magma.load("model.magma").predict(rows["Input"][:8]).cdf(rows["Output"][:8])
    assert_allclose(
        frame(run("predict model.magma --at measured.csv --cdf Output"))["cdf"], expected
    )
    assert len(frame(run("predict model.magma --at measured.csv --cdf Output --id 1 --id 2"))) == 16


def test_centiles_of_times_are_times(run):
    table = magma.read_table("train.csv")
    table["Output"] = [f"1:{seconds:05.2f}" for seconds in table["Output"] % 30]
    magma.Magma("eq").fit(table).save("times.magma")
    result = frame(run("predict times.magma --at 5 --centiles 50 --cdf 1:15.0"))
    assert result["centile_50"].tolist() == result["mean"].tolist()
    assert_allclose(result["cdf"], magma.load("times.magma").predict([5]).cdf(75))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--below", "needs --crossing"),
        ("--centiles 0,50", "between 0 and 100"),
        ("--crossing high", "--crossing must be a value of 'Output'"),
        ("--cdf Output", "needs a file for --at"),
    ],
)
def test_a_mistaken_question_is_refused(refused, flags, message):
    assert message in refused(f"predict model.magma --at 1,2 {flags}")


def test_fit_show_and_predict_agree_with_the_library(run):
    model = magma.Magma("matern32").fit("train.csv")
    assert run("fit train.csv -o m --kernel matern32") == run("show m") == model.summary() + "\n"
    found = frame(run("predict m --given new.csv --at -1:1:1 --level 0.5 --no-noise"))
    expected = model.predict([-1, 0, 1], "new.csv", include_noise=False).to_frame(0.5)
    assert list(found) == list(expected)
    assert_allclose(found, expected.astype(float))


def test_model_flags_reach_the_model(run):
    run("simulate --points 8 --clusters 2 --separation 6 -o train.csv")
    run(
        "fit train.csv -o m --kernel eq --mean-kernel matern52 --clusters 2 --prior-mean -1e1 "
        "--hyperparameters individual --restarts 1 --max-nodes 300 --seed 3 --no-data",
        warning="(--no-data) does not hide this model's rows",
    )
    model = magma.load("m")
    expected = {"n_clusters": 2, "prior_mean": -10, "hyperparameters": "individual"}
    expected |= {"n_restarts": 1, "max_nodes": 300, "random_state": 3}
    assert {name: model.get_params()[name] for name in expected} == expected
    assert isinstance(model.mean_kernel_, magma.kernels.Matern52)
    assert model.training_data() is None


def test_predict_reads_other_column_names_and_writes_files(run, data):
    expected = frame(run("predict model.magma --given new.csv --at new.csv"))
    data[data.ID > 10].set_axis(["who", "t", "y"], axis=1).to_csv(
        "other.csv", sep=";", decimal=",", index=False
    )
    flags = "--id-col who --input-col t --output-col y --sep ; --decimal ,"
    assert run(f"predict model.magma --given other.csv --at other.csv {flags} -o out.tsv") == ""
    found = pd.read_csv("out.tsv", sep="\t")
    assert list(found)[:3] == ["who", "t", "mean"]
    assert_allclose(found, expected)


def test_predict_training_and_unknown_individuals(run):
    model = magma.load("model.magma")
    found = frame(run("predict model.magma --at 5 --id 3 --id 1"))
    assert_allclose(found["mean"], model.predict({"ID": ["3", "1"], "Input": [5, 5]}).mean)
    assert_allclose(frame(run("predict model.magma --at 5,6"))["mean"], model.predict([5, 6]).mean)


def test_several_inputs(run, refused, data):
    data.assign(Dose=data.index % 3).to_csv("doses.csv", index=False)
    run("fit --kernel eq -o m --input-col Input Dose doses.csv")
    assert list(frame(run("predict m --at doses.csv")))[:3] == ["ID", "Input", "Dose"]
    assert "several inputs" in refused("predict m --at 0:1:1")


def test_dates(run, data):
    days = pd.to_timedelta((20 * data["Input"]).round(), unit="D")
    data.assign(Input=pd.Timestamp("2024-01-01") + days).to_csv("dates.csv", index=False)
    run("fit dates.csv -o m --kernel eq")
    found = frame(run("predict m --at 2024-01-01:2024-01-15:7d"))
    assert found["Input"].tolist() == ["2024-01-01", "2024-01-08", "2024-01-15"]


@pytest.mark.parametrize(
    ("text", "kind", "expected"),
    [
        ("0:0.3:0.1", "numbers", [0, 0.1, 0.2, 0.3]),
        ("0:1:0.3", "numbers", [0, 0.3, 0.6, 0.9]),
        ("1:-1:-1", "numbers", [1, 0, -1]),
        ("2:2:1", "numbers", [2]),
        ("3, -1,2e1", "numbers", [3, -1, 20]),
        ("2024-01-01T08:30", "dates", ["2024-01-01 08:30"]),
        ("2024-01-01T08:00:2024-01-01T09:00:1h", "dates", ["2024-01-01 08:00", "2024-01-01 09:00"]),
        ("2024-01-01T08:00+02:00:2024-01-01T09:00+02:00:2h", "dates", ["2024-01-01 06:00Z"]),
        ("2024-01-31:2024-04-29:1mo", "dates", ["2024-01-31", "2024-02-29", "2024-03-31"]),
        ("13/01/2024:01/02/2025:1y", "dates", ["2024-01-13", "2025-01-13"]),
        ("0h:1h:30min", "durations", ["0h", "30min", "1h"]),
        ("1:00:00:2:00:00:1h", "durations", ["1h", "2h"]),
        ("1:30:00", "durations", ["90min"]),
    ],
)
def test_targets(text, kind, expected):
    convert = {"numbers": float, "dates": pd.Timestamp, "durations": pd.Timedelta}[kind]
    assert parse_targets(text, kind).tolist() == list(map(convert, expected))


def test_evaluate(run):
    line = "evaluate train.csv --test new.csv --kernel eq --observed 5 --baselines"
    report = json.loads(run(f"{line} --json"))
    expected = magma.evaluate(magma.load("model.magma"), "new.csv", observed=5)
    for name in ("mse", "coverage", "nlpd"):
        assert report[name] == pytest.approx(getattr(expected, name))
    assert report["fit_seconds"] > 0
    assert report["n_forecasts"] == 6
    assert report["instruction_set"] == magma.get_config()["instruction set"]
    for name, scores in report["baselines"].items():
        baseline = getattr(magma.baselines, name)().fit("train.csv")
        assert scores["mse"] == pytest.approx(magma.evaluate(baseline, "new.csv", observed=5).mse)
    rows = [row.split() for row in run(line).splitlines()[1:]]
    assert [row[0] for row in rows] == ["Magma", "SplineMeanGP", "SingleTaskGP", "LastValue"]
    assert float(rows[0][1]) == pytest.approx(expected.mse, rel=1e-3)


@pytest.mark.parametrize(
    ("flags", "validate", "settings"),
    [
        ("", magma.cross_validate, {}),
        ("--folds 2 --observed 3", magma.cross_validate, {"folds": 2, "observed": 3}),
        ("--cutoff 5", magma.cross_validate, {"cutoff": 5}),
        ("--backtest 5:7:2", magma.backtest, {"cutoffs": [5, 7]}),
        ("--backtest 5,7 --horizon 1.5", magma.backtest, {"cutoffs": [5, 7], "horizon": 1.5}),
    ],
)
def test_one_file_is_enough_to_evaluate(run, flags, validate, settings):
    line = f"evaluate train.csv --kernel eq --mean-kernel auto --baselines {flags}"
    report = json.loads(run(f"{line} --json"))
    expected = validate(magma.Magma("eq", "auto"), "train.csv", **settings)
    splits, kind = pd.DataFrame(report["splits"]), expected.splits.columns[0]
    for name in ("mse", "coverage", "nlpd", "crps"):
        assert report[name] == pytest.approx(getattr(expected, name))
        assert_allclose(splits[[kind, name]], expected.splits[[kind, name]])
    last = validate(magma.baselines.LastValue(), "train.csv", **settings)
    assert report["baselines"]["LastValue"]["mse"] == pytest.approx(last.mse)
    rows = [row.split() for row in run(line).splitlines()[2:-3]]
    assert [row[:2] for row in rows] == [[kind, f"{at:g}"] for at in splits[kind]]
    assert_allclose([float(row[-2]) for row in rows], splits["crps"], rtol=1e-3)


def test_a_backtest_on_dates(run, data):
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta((20 * data.Input).round(), unit="D")
    data.assign(Input=dates).to_csv("dated.csv", index=False)
    report = json.loads(run("evaluate dated.csv --backtest 2020-05-01 --json"))
    assert report["n_forecasts"] == (dates > "2020-05-01").sum()
    assert report["splits"][0]["cutoff"] == "2020-05-01 00:00:00"
    for horizon in ("30", "30d", "720h"):
        line = f"evaluate dated.csv --backtest 2020-05-01 --horizon {horizon} --kernel eq --json"
        assert (
            json.loads(run(line))["n_forecasts"] == dates.between("2020-05-02", "2020-05-31").sum()
        )


@pytest.mark.parametrize(
    ("flags", "model"),
    [
        ("--auto", magma.AutoMagma()),
        ("", magma.Magma()),
        ("--hyperparameters scale", magma.Magma(hyperparameters="scale")),
    ],
)
def test_every_command_takes_a_blend_and_an_adaptive_kernel(run, flags, model):
    table = simulate_swimmers(44, 0).set_axis(["ID", "Input", "Output"], axis=1)
    table[table.ID > 4].to_csv("train.csv", index=False)
    table[table.ID <= 4].to_csv("new.csv", index=False)
    summary = model.fit("train.csv").summary()
    assert run(f"fit train.csv -o m {flags}") == run("show m") == summary + "\n"
    found = frame(run("predict m --given new.csv --at 19,21 --plot picture.png"))
    assert_allclose(found, model.predict([19, 21], "new.csv").to_frame().astype(float))
    report = json.loads(run(f"evaluate train.csv --test new.csv --baselines --json {flags}"))
    assert report["kernel"].startswith("Warped(Amplitude")
    assert report["nlpd"] == pytest.approx(magma.evaluate(model, "new.csv").nlpd)
    terms = "matern12 + (matern52 + constant) + constant"
    spline = magma.baselines.SplineMeanGP(terms).fit("train.csv")
    expected = magma.evaluate(spline, "new.csv").mse
    assert report["baselines"]["SplineMeanGP"]["mse"] == pytest.approx(expected)


def test_simulate(run):
    found = frame(run("simulate --individuals 4 --points 3 --grid common --clusters 2 --seed 5"))
    expected = magma.simulate(4, 3, grid="common", n_clusters=2, random_state=5).data
    pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "give a command"),
        ("fit -o m", "give the file"),
        ("fit train.csv", "--output"),
        ("fit train.csv -o m --auto --clusters 2", "takes no --clusters"),
        ("fit train.csv -o m --auto --no-optimize", "takes no --no-optimize"),
        ("evaluate train.csv --auto --prior-mean 0", "takes no --prior-mean"),
        ("evaluate train.csv --test new.csv --folds 2", "not allowed with"),
        ("evaluate train.csv --observed 2 --cutoff 5", "not allowed with"),
        ("evaluate train.csv --backtest 5 --observed 0", "takes no --observed"),
        ("evaluate train.csv --backtest -2,-1", "both sides of the cutoff -2"),
        ("evaluate train.csv --horizon 2", "--horizon needs --backtest"),
        ("evaluate train.csv --backtest 5 --horizon -1", "horizon must be a positive number"),
        ("evaluate train.csv --backtest 5 --horizon 12h", "horizon must be a positive number"),
        ("evaluate train.csv --backtest soon", "--backtest 'soon' cannot be read"),
        ("evaluate train.csv --cutoff 4,5", "one input"),
        ("simulate --hyperparameters scale", "invalid choice"),
        ("fit absent.csv -o model.magma", "absent.csv"),
        ("fit train.csv -o model.magma --input-col Age", "'Input'"),
        ("fit train.csv -o model.magma --kernel wiggly", "wiggly"),
        ("fit train.csv -o model.magma --clusters 11", "more clusters"),
        ("fit train.csv -o model.magma --threads 0", "--threads"),
        ("fit train.csv -o model.magma --no-shrinkage", "--hyperparameters"),
        ("fit train.csv -o ./train.csv", "overwrite"),
        ("fit absent.csv -o nowhere/m", "folder does not exist"),
        ("fit train.csv -o .", "is a folder"),
        ("show train.csv", "train.csv"),
        ("predict model.magma --at 1 --given new.csv -o new.csv", "overwrite"),
        ("predict model.magma --at 1 -o a.png --plot a.png", "overwrite"),
        ("predict model.magma --at 1 -o new.csv --plot a.txt", ".png"),
        ("predict model.magma --at 1 -o out.xls", "error: out.xls: cannot write"),
        ("predict model.magma --at 1 --level 95", "--level"),
        ("predict model.magma --at 1 --id 99", "'99'"),
        ("predict model.magma --at 1 --input-col a b", "--input-col"),
        ("predict model.magma --at absent.csv", "not a file"),
        ("predict model.magma --at 0:1", "START:STOP:STEP"),
        ("predict model.magma --at 0:1:0", "zero"),
        ("predict model.magma --at 1:0:1", "away"),
        ("predict model.magma --at 0:inf:1", "finite"),
        ("predict model.magma --at 0:1e12:1", "1,000,000"),
        ("predict model.magma --at 2024-01-01", "dates where numbers"),
        ("evaluate train.csv --test new.csv --observed 1.5", "--observed"),
        ("simulate --individuals 1000000000000000 -o new.csv", "memory"),
    ],
)
def test_bad_input_gives_one_line_and_harms_nothing(refused, line, cause):
    assert cause in refused(line)


def test_a_warning_is_one_line_and_is_not_repeated(capsys):
    with open("train.csv", "a") as file:
        file.write("3,1.5,\n")
    assert main(["evaluate", "train.csv", "--test", "new.csv", "--baselines"]) == 0
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("magma: warning: dropped 1 of 81 rows")


def test_a_target_with_a_gap_is_dropped_with_a_warning(capsys):
    Path("at.csv").write_text("ID,Input\n1,2\n2,NA\n3,4\n")
    assert main(["predict", "model.magma", "--at", "at.csv"]) == 0
    out, err = capsys.readouterr()
    assert frame(out)["ID"].tolist() == [1, 3]
    assert "1 of 3 rows with a missing ID or input; the first is line 3" in err


def test_plot(run):
    pytest.importorskip("matplotlib")
    assert len(frame(run("predict model.magma --given new.csv --at 0:9:1 --plot a.png"))) == 20
    assert run("predict model.magma --at 0:9:1 --plot a.svg -o a.csv") == ""
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    assert "<svg" in Path("a.svg").read_text(encoding="utf-8")
    assert len(pd.read_csv("a.csv")) == 10


@pytest.mark.parametrize("step", ["picture.draw", "outputs.write"])
def test_the_table_and_the_picture_fail_together(refused, monkeypatch, step):
    def fail(*arguments, **named):
        raise OSError("the disk is full")

    pytest.importorskip("matplotlib")
    monkeypatch.setattr(f"magma._cli.{step}", fail)
    assert "full" in refused("predict model.magma --at 0:9:1 -o new.csv --plot a.png")


def test_a_missing_extra_is_named_before_any_work(refused, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    assert "magma-gp[plot]" in refused("predict absent.magma --at 1 --plot a.png")
    assert "magma-gp[files]" in refused("predict absent.magma --at 1 -o a.xlsx")


def test_demo(run):
    pytest.importorskip("matplotlib")
    lines = run("demo").splitlines()
    errors = {row[0]: float(row[1]) for row in map(str.split, lines[4:8])}
    assert lines[0].startswith("Simulated")
    assert errors["Magma"] < 0.9 * min(errors["SingleTaskGP"], errors["LastValue"])
    assert errors["Magma"] < 0.97 * errors["SplineMeanGP"]
    nlpd = {row[0]: float(row[3]) for row in map(str.split, lines[4:8])}
    assert nlpd["Magma"] < nlpd["SplineMeanGP"] - 0.1
    assert Path("magma-demo.png").read_bytes().startswith(b"\x89PNG")


def test_demo_without_matplotlib(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert main(["demo"]) == 0
    out, err = capsys.readouterr()
    assert "LastValue" in out
    assert "pip install matplotlib" in err
    assert not Path("magma-demo.png").exists()


def test_an_interruption_is_quiet(monkeypatch, capsys):
    def interrupt(*arguments, **named):
        raise KeyboardInterrupt

    monkeypatch.setattr(magma.Magma, "fit", interrupt)
    assert main(["fit", "train.csv", "-o", "m"]) == 130
    assert capsys.readouterr() == ("", "")


def test_a_closed_pipe_is_quiet():
    with start("simulate", "--individuals", "2000") as process:
        assert process.stdout.readline() == b"ID,Input,Output\n"
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 141)


def test_names_and_results_are_utf8_under_an_ascii_locale():
    Path("zoe.csv").write_text("ID,Âge,Output\nZoë,1,2\n", encoding="utf-8")
    arguments = ["predict", "model.magma", "--given", "zoe.csv", "--at", "1", "--input-col", "Âge"]
    with start(*arguments, LC_ALL="C", PYTHONUTF8="0", PYTHONCOERCECLOCALE="0") as process:
        out, err = process.communicate()
    assert err == b""
    assert out.decode().startswith("ID,Âge,mean,std,lower,upper\nZoë,1,")


def test_wide_tables_codes_and_filters(run):
    Path("wide.csv").write_text("ID,Sex,wk1,wk2\n1.0,F,5,DQ\n2.0,F,-99,7\n3.0,M,4,6\n4.0,F,6,8\n")
    Path("at.csv").write_text("Input\n3\n")
    flags = "--wide rows --where Sex=F --missing -99,DQ"
    assert (
        main(f"fit --kernel eq -o m {flags} Output=8 wide.csv".replace("-99,", "-99 ").split()) == 0
    )
    rows = magma.load("m").training_data().to_numpy().tolist()
    assert rows == [["1.0", 1, 5], ["2.0", 2, 7], ["4.0", 1, 6]]
    assert main(f"predict m --at at.csv --given wide.csv -o f.csv {flags}".split()) == 0
    assert pd.read_csv("f.csv")["ID"].tolist() == [1, 2, 4]


def test_an_id_is_found_by_its_value_and_a_miss_shows_the_nearest(run, refused, data):
    data.assign(ID=data.ID * 100.0).to_csv("floats.csv", index=False)
    run("fit floats.csv -o m --kernel eq")
    pair = (run(f"predict m --at 5 --id {id}").split(",")[-1] for id in ("300", "300.0"))
    assert len(set(pair)) == 1
    assert "nearest known: '300.0'" in refused("predict m --at 5 --id 3000")


def test_no_escape_from_a_file_reaches_the_terminal(run, refused, data):
    table = data.assign(ID=data.ID.map("\x1b[31m{}".format))
    table.set_axis(["ID", "Input", "y\x1b[2J\x9b"], axis=1).to_csv("red.csv", index=False)
    said = run("fit red.csv -o m --kernel eq --output-col y\x1b[2J\x9b") + run("show m")
    said += run("predict m --given red.csv --at 1") + refused("fit \x1b[2J.csv -o m")
    assert said.replace("\n", "").isprintable()
    assert "\\x1b[31m1," in said


def test_times_go_out_as_they_came_in():
    schema, _ = Schema.named("ID", "Lap", "Time").learn(
        {"ID": [1], "Lap": ["0:30"], "Time": ["1:02"]}
    )
    rows = schema.targets(["0:30", "10:00"])
    table = schema.results(rows.keys, None, rows.x, {"mean": np.array([59.9996, 3725.25])})
    assert with_clocks(table, None).to_dict("list") == {
        "Lap": ["0:30:00", "10:00:00"],
        "mean": ["1:00.000", "1:02:05.250"],
    }
    assert with_clocks(table, "f.parquet")["mean"].tolist() == [59.9996, 3725.25]


@pytest.fixture
def trial():
    """trial.csv has covariates, groups, a flag and every kind of output."""
    table = described(curves(24, (5, 8)))
    middle = table["Output"].median()
    table = table.assign(
        Cured=np.where(table["Output"] > middle, "yes", "no"),
        Fits=np.random.default_rng(0).poisson(1 + table["ID"] % 4),
        Weeks=1.0 + table["ID"] % 2,
        Tries=20,
        Side=np.where(table["Output"] < middle - 3, "below", ""),
        Level=table["Output"].clip(middle - 3),
    )
    table.to_csv("trial.csv", index=False)
    return table


@pytest.mark.parametrize(
    ("flags", "settings", "roles"),
    [
        ("--covariate-cols Dose Sex --group-col Arm", {}, ROLES),
        (
            "--output-col Cured --likelihood bernoulli",
            {"likelihood": "bernoulli"},
            {"output_col": "Cured"},
        ),
        (
            "--output-col Fits --likelihood poisson --exposure-col Weeks",
            {"likelihood": "poisson"},
            {"output_col": "Fits", "exposure_col": "Weeks"},
        ),
        (
            "--output-col Level --censored-col Side",
            {},
            {"output_col": "Level", "censored_col": "Side"},
        ),
        (
            "--output-col Fits --likelihood binomial --trials-col Tries",
            {"likelihood": "binomial"},
            {"output_col": "Fits", "trials_col": "Tries"},
        ),
        (
            "--output-col Fits --bounds 0 none --error-col Weeks",
            {"bounds": (0, None)},
            {"output_col": "Fits", "error_col": "Weeks"},
        ),
    ],
    ids=["covariates", "binary", "counts", "censored", "successes", "bounds and errors"],
)
def test_further_columns_and_likelihoods_reach_the_model(run, trial, flags, settings, roles):
    run(f"fit trial.csv -o trial.magma --kernel matern32 {flags}")
    model = magma.Magma("matern32", **settings).fit(trial, **roles)
    given = trial[trial["ID"] == 3].assign(ID=77)
    given.to_csv("given.csv", index=False)
    given.assign(Input=4.5).to_csv("at.csv", index=False)
    found = frame(run("predict trial.magma --given given.csv --at at.csv --plot trial.png"))
    assert_allclose(found["mean"], model.predict(given.assign(Input=4.5), given).mean, rtol=1e-3)
    warning = "are censored" if "censored" in flags else None
    scores = json.loads(run(f"evaluate trial.csv --json --kernel matern32 {flags}", warning))
    assert ("brier" in scores) == ("bernoulli" in flags)


def test_baselines_stand_beside_densities_only(run, refused, trial):
    assert "LastValue" in run("evaluate trial.csv --kernel eq --covariate-cols Dose --baselines")
    text = run("evaluate trial.csv --output-col Cured --auto --baselines", "do not compare")
    assert "Brier" in text
    assert "LastValue" not in text
    assert "'Dose'?" in refused("fit trial.csv -o x.magma --covariate-cols Does")
    assert "--likelihood" in refused("fit trial.csv -o x.magma --clusters 2 --likelihood student")


def test_a_flag_that_has_a_role_is_not_in_doubt(run, trial):
    trial.rename(columns={"Side": "BLQ"}).to_csv("flag.csv", index=False)
    run("fit flag.csv -o x.magma --kernel eq", "'BLQ' marks")
    run("fit flag.csv -o x.magma --kernel eq --output-col Level --censored-col BLQ")


def test_a_files_na_is_no_level(refused, trial):
    trial.assign(Sex=trial["Sex"].mask(trial.index == 4)).to_csv("r.csv", na_rep="NA", index=False)
    assert "'Sex' is missing in 1 rows, the first being line 6" in refused(
        "fit r.csv -o x.magma --covariate-cols Sex"
    )


def test_the_command_keeps_arrow_from_reserving_memory(data, monkeypatch):
    """Its usual allocator takes up to 1 GB of what RLIMIT_DATA allows."""
    monkeypatch.delenv("ARROW_DEFAULT_MEMORY_POOL", raising=False)
    data.to_parquet("train.parquet")
    program = (
        "from magma._cli import main; main(); import pyarrow;"
        "print(pyarrow.default_memory_pool().backend_name)"
    )
    command = [sys.executable, "-c", program, "fit", "train.parquet", "-o", "x.magma"]
    assert subprocess.check_output(command, text=True).split()[-1] == "system"
