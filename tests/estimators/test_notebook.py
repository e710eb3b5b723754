"""What a notebook shows: the numbers themselves, and the user's text only as text."""

from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from tables import ROLES, curves, described

import magma

OUR_TAGS = {"div", "p", "strong", "small", "details", "summary", "pre"}
OUR_TAGS |= {"table", "thead", "tbody", "tr", "th", "td"}


class Page(HTMLParser):
    def __init__(self, shown):
        super().__init__()
        self.tags, self.text, self.rows = set(), "", []
        self.feed(shown._repr_html_())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if tag == "tr":
            self.rows.append([])

    def handle_data(self, data):
        self.text += data
        if self.lasttag in ("td", "th"):
            self.rows[-1].append(data)


def test_a_forecast_shows_its_first_rows_in_their_order():
    table = curves()
    forecast = magma.Magma("eq").fit(table).predict(table.sample(frac=1, random_state=0))
    page = Page(forecast)
    header, *rows = page.rows
    assert header == list(forecast.to_frame())
    assert_allclose(np.array(rows, dtype=float), forecast.to_frame()[:10], atol=0.005)
    assert "the first 10 rows" in page.text


def test_several_outputs_each_show_their_forecast():
    table = curves(12, (5, 8)).assign(Other=lambda rows: np.cos(rows["Input"]) + rows.index % 3)
    forecasts = magma.Magma("eq").fit(table, output_col=["Output", "Other"]).predict([1, 2])
    assert Page(forecasts).rows == Page(forecasts["Output"]).rows + Page(forecasts["Other"]).rows


def test_dates_and_times_are_shown_as_they_came():
    table = curves(20, (4, 8))
    table["Input"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(4 * table["Input"], "D")
    table["Output"] = [f"1:{seconds:05.2f}" for seconds in table["Output"]]
    date, mean, *_ = Page(magma.Magma("eq").fit(table).predict(["2020-01-09"])).rows[1]
    assert (date, mean[:3]) == ("2020-01-09", "1:2")


def test_a_model_shows_its_fit_and_its_effects():
    model = magma.Magma("eq")
    assert "Not fitted" in Page(model).text
    rows = {name: rest for name, *rest in Page(model.fit(described(curves()), **ROLES)).rows}
    assert float(*rows["log-likelihood"]) == pytest.approx(model.log_likelihood_, abs=0.005)
    assert float(rows["Dose"][0]) == pytest.approx(model.effects_["estimate"][0], rel=1e-3)
    blend = magma.AutoMagma().fit(curves())
    assert f"{blend.weights_[0]:.2f}" in dict(Page(blend).rows)["members' weights"]


def test_scores_show_each_split():
    scores = magma.cross_validate(magma.Magma("eq"), curves(12, (5, 8)))
    rows = Page(scores).rows
    assert float(rows[0][2]) == pytest.approx(scores.mse, rel=1e-3)
    assert rows[4] == list(scores.splits)
    assert_allclose(np.array(rows[5:], dtype=float), scores.splits, rtol=1e-3)


def test_the_users_text_stays_text():
    text = '<img src="x"> & $a_b$ </table>'
    table = described(curves(12, (5, 8)))
    table = table.assign(ID=text + table["ID"].astype(str), Sex=text + table["Sex"])
    table = table.assign(Arm=text + table["Arm"]).rename(columns={"Output": text, "Input": "<b>"})
    model = magma.Magma("eq").fit(table, input_col="<b>", output_col=text, **ROLES)
    for shown in (model, model.predict(table), magma.Magma(kernel=text)):
        page = Page(shown)
        assert page.tags <= OUR_TAGS
        assert text in page.text
        assert "mathjax_ignore" in shown._repr_html_()
