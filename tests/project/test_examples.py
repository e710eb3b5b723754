"""The worked examples print what their pages say, and draw the pictures that they show."""

import re

import pytest
from make_examples import PAGES, rerun


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_an_example_prints_and_draws_what_its_page_shows(page, tmp_path):
    text = page.read_text("utf-8")
    assert rerun(text, tmp_path) == text, "if the change is right, run docs/make_examples.py"
    assert "```text" in text

    drawn = {picture.name for picture in tmp_path.glob("*.png")}
    assert drawn == set(re.findall(r"\]\(\.\./images/(.+?)\)", text)) != set()
    assert re.search(r"^Data: ", text, re.M), "credit the data's source"


@pytest.mark.parametrize("shown", ["", "\n```text\n41\n```\n", "\n```text\n42\n```\n"])
def test_output_that_is_wrong_or_missing_is_put_right(shown, tmp_path):
    code = "```python\nx = 6\n```\n\nThen:\n\n```python\nprint(7 * x)\n```\n"
    assert rerun(f"{code}{shown}\nEnd.\n", tmp_path) == f"{code}\n```text\n42\n```\n\nEnd.\n"
