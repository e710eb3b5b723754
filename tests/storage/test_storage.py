"""Saved models."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from saved_cases import MODELS, OWN_CODE, TABLES, TRAIN, attributes, fitted, results, training_table
from tables import Cauchy, curves

import magma
from magma._storage import archive
from magma.kernels import EQ

SAVED = Path(__file__).parents[1] / "saved_models"


@pytest.mark.filterwarnings("ignore::magma.ApproximationWarning")
@pytest.mark.parametrize("name", MODELS)
def test_a_loaded_model_is_the_same_bit_for_bit(name, tmp_path):
    model = fitted(name)
    model.save(tmp_path / "first")
    loaded = magma.load(tmp_path / "first", **OWN_CODE.get(name, {}))
    np.testing.assert_array_equal(results(loaded, name), results(model, name))
    assert (type(loaded), loaded.get_params()) == (type(model), model.get_params())
    assert loaded.summary() == model.summary()
    for one, other in zip(
        *(getattr(each, "members_", [each]) for each in (loaded, model)), strict=True
    ):
        assert (one.get_params(), one.history_) == (other.get_params(), other.history_)
        tables = one.individual_parameters_, other.individual_parameters_
        pd.testing.assert_frame_equal(*(map(pd.concat, tables) if name == "paired" else tables))
    loaded.save(tmp_path / "second")
    assert (tmp_path / "first").read_bytes() == (tmp_path / "second").read_bytes()
    more = TABLES.get(name, pd.DataFrame)(curves(2, first_id=500))
    np.testing.assert_array_equal(*(results(each.update(more), name) for each in (loaded, model)))


@pytest.mark.parametrize(
    "path", sorted(SAVED.glob("v*/*.magma")), ids=lambda path: str(path.relative_to(SAVED))
)
def test_a_model_of_each_format_version_still_opens(path, tmp_path):
    """These files are never regenerated: a new format adds its own."""
    name, code = path.stem, OWN_CODE.get(path.stem, {})
    if path.with_suffix(".json").exists():
        expected = json.loads(path.with_suffix(".json").read_text())
    else:
        expected = {"results": json.loads(path.with_name("results.json").read_text())[name]}
    magma.load(path, **code).save(tmp_path / "migrated")
    for model in (magma.load(path, **code), magma.load(tmp_path / "migrated", **code)):
        np.testing.assert_allclose(results(model, name), expected["results"], rtol=1e-6)
        assert attributes(model) == expected.get("attributes", attributes(model))
        assert name == "without_data" or len(model.training_data()) == len(training_table(name))


def test_each_format_version_has_its_files():
    assert {path.name for path in SAVED.iterdir()} == {f"v{n + 1}" for n in range(archive.VERSION)}


@pytest.mark.parametrize("name", ["individual", "clusters"])
def test_without_the_data_no_row_or_id_is_left(name, tmp_path):
    train = TRAIN.assign(ID="patient-" + TRAIN["ID"].astype(str))
    model = MODELS[name].fit(train)
    with pytest.warns(magma.DataWarning, match="pool the rows of only one individual"):
        model.save(tmp_path / "model", include_data=False)
    content, loaded = (tmp_path / "model").read_bytes(), magma.load(tmp_path / "model")
    assert b"patient" not in content
    assert not any(y.tobytes() in content for y in train["Output"].to_numpy())
    np.testing.assert_array_equal(results(loaded), results(model))
    assert loaded.training_data() is None
    with pytest.raises(magma.DataError, match="include_data=False"):
        loaded.ids_  # noqa: B018


def test_the_users_code_is_passed_back_and_checked(tmp_path):
    path, kernel = tmp_path / "model", Cauchy() + EQ()
    model = magma.Magma(kernel, prior_mean=lambda t: 20 + t).fit(TRAIN)
    model.save(path)
    for supplied in ([Cauchy], [kernel]):
        loaded = magma.load(path, prior_mean=lambda t: 20 + t, kernels=supplied)
        np.testing.assert_array_equal(results(loaded), results(model))
    impostor = type("Cauchy", (Cauchy,), {"matrix": lambda self, a, b: a @ b.T})
    for settings_, message in [
        ({"kernels": [Cauchy]}, "prior mean is a function.*pass it back"),
        ({"prior_mean": model.prior_mean}, r"kernels=\[Cauchy\]"),
        ({"prior_mean": np.cos, "kernels": [Cauchy]}, "prior_mean passed to load is not the one"),
        ({"prior_mean": model.prior_mean, "kernels": [impostor]}, "kernel passed to load is not"),
    ]:
        with pytest.raises(magma.DataError, match=message):
            magma.load(path, **settings_)


def test_a_failed_save_leaves_the_earlier_file(tmp_path):
    path = tmp_path / "model"
    path.write_text("earlier")
    model = magma.Magma(EQ()).fit(TRAIN.assign(ID=[frozenset([i]) for i in TRAIN["ID"]]))
    with pytest.raises(magma.DataError, match="frozenset"):
        model.save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def rewritten(path, edit, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(SAVED / "v1" / "clusters.magma") as source:
        members = {name: source.read(name) for name in source.namelist()}
    header = json.loads(members["model.json"])
    edit(header)
    with zipfile.ZipFile(path, "w", compression) as target:
        for name, content in (members | {"model.json": json.dumps(header)}).items():
            target.writestr(name, content)
    return path


def test_foreign_newer_and_oversized_files_get_clear_errors(tmp_path):
    path = tmp_path / "model"
    for edit, message in [
        (lambda header: header.update(version=99), "version 99, which is newer"),
        (lambda header: header.update(format="other"), "not a saved magma model"),
        (lambda header: header["nodes"].update(shape=[10**12, 1]), "declares a shape"),
        (lambda header: header["nodes"].update(dtype="|O"), "not an array of numbers"),
    ]:
        with pytest.raises(magma.DataError, match=message):
            magma.load(rewritten(path, edit))
    with pytest.raises(magma.DataError, match="declares more bytes than it holds"):
        magma.load(rewritten(path, dict, zipfile.ZIP_DEFLATED))
    for content, message in [
        (b"", "not a saved"),
        (b"ID,Input,Output\n", "not a saved"),
        ((SAVED / "v1" / "auto.magma").read_bytes()[:-100], "truncated or damaged"),
    ]:
        path.write_bytes(content)
        with pytest.raises(magma.DataError, match=message):
            magma.load(path)


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(place=st.floats(0, 1, exclude_max=True), junk=st.binary(max_size=4), cut=st.integers(0, 4))
def test_damaged_bytes_never_change_a_forecast(tmp_path_factory, place, junk, cut):
    source, path = SAVED / "v1" / "auto.magma", tmp_path_factory.getbasetemp() / "damaged"
    content = source.read_bytes()
    start = int(place * len(content))
    path.write_bytes(content[:start] + junk + content[start + cut :])
    try:
        model = magma.load(path)
    except magma.DataError:
        return
    np.testing.assert_array_equal(results(model), results(magma.load(source)))


@pytest.mark.filterwarnings("ignore:some forecasts overflow")
@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(
    route=st.lists(st.integers(0, 60), min_size=1, max_size=5),
    value=st.sampled_from([None, -1, 0, 2.5, 10**30, float("nan"), "x", [], {}, [1], True]),
)
def test_a_senseless_header_ends_in_results_or_our_own_error(tmp_path_factory, route, value):
    def edit(node):
        for step in route:
            parent, keys = node, list(node) if isinstance(node, dict) else range(len(node))
            key = keys[step % len(keys)]
            node = parent[key]
            if not (isinstance(node, dict | list) and node):
                break
        parent[key] = value

    try:
        model = magma.load(rewritten(tmp_path_factory.getbasetemp() / "senseless", edit))
        forecast = (
            model.predict([1.0, 5.0], curves(2).set_axis(model.training_data().columns, axis=1))
            if model.training_data() is not None
            else model.predict([1.0])
        )
    except magma.DataError:
        return
    assert not np.isnan([forecast.mean, forecast.var]).any()
