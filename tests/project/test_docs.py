"""The examples in the manual run, as do those of each release, and its links lead somewhere."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

import magma
from magma._cli import main

ROOT = Path(__file__).parents[2]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
IN_FOLDERS = sorted(ROOT.glob("docs/*/*.md"))
WORKED = sorted(ROOT.glob("docs/examples/*.md"))
EXAMPLES = [*PAGES, *WORKED, *sorted(ROOT.glob("tests/releases/*/manual/*.md"))]

#: What the words of each worked example say of its results, which only the site shows.
CLAIMS = {
    "trial.md": lambda gap, **_: (
        gap.mean[[0, -1]].round().tolist() == [-4, -1]
        and gap.interval()[1][0] < 0 < gap.interval(simultaneous=True)[1].min()
    ),
    "yes-or-no.md": lambda odds, gap, **_: (
        7 < 1 / odds["ratio"][0] < 9 and np.abs(gap.mean + 0.275).max() < 0.08
    ),
    "growth.md": lambda spurt, **_: 12 < spurt["at_lower"][0] < spurt["at_upper"][0] < 15.5,
    "swimmer.md": lambda chances, form, **_: form.crossing(60, True)[-1] < chances[-1] < 0.9,
    "monitoring.md": lambda scores, day, **_: scores["z"][day] > 3 and 5 < scores["year"][day] < 6,
}


def blocks(page):
    """The language and the code of each that is to run."""
    return re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def run_shell(block):
    """A plain `magma` command runs in this process, which spares two seconds of imports."""
    for line in block.replace("\\\n", "").splitlines():
        if line.startswith("magma ") and not re.search(r"[|<>$;&]", line):
            assert main(shlex.split(line, comments=True)[1:]) == 0, line
        else:
            result = subprocess.run(["bash", "-euc", line], capture_output=True, text=True)
            assert result.returncode == 0, result.stderr


@pytest.mark.parametrize(
    "page", list(filter(blocks, EXAMPLES)), ids=lambda page: str(page.relative_to(ROOT))
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    for table in page.parent.glob("*.csv"):
        shutil.copy(table, tmp_path)
    names = {"__name__": "example"}
    for language, block in blocks(page):
        if language == "sh":
            run_shell(block)
        else:
            exec(compile(block, page.name, "exec"), names)
            assert "magma" in names
    plt.close("all")
    if page in WORKED:
        assert re.search(r"^Data: ", page.read_text("utf-8"), re.M), "credit the data's source"
        assert page.name not in CLAIMS or CLAIMS[page.name](**names)


@pytest.mark.parametrize("page", [*PAGES, *IN_FOLDERS], ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_has_all_that_is_public():
    """The site lists the members of each, and test_docstrings.py sees that they are described."""
    text = "".join(page.read_text("utf-8") for page in IN_FOLDERS)
    included = re.findall(r"^::: magma\.(\w+)$", text, re.M)
    assert set(magma.__all__) - set(included) == {"__version__"}


def test_every_page_is_in_the_navigation():
    listed = re.findall(r"^ +- (?:.+: )?(\S+\.md)$", (ROOT / "mkdocs.yml").read_text("utf-8"), re.M)
    pages = [page.name for page in ROOT.glob("docs/*.md")]
    pages += [f"examples/{page.name}" for page in WORKED]
    assert sorted(listed) == sorted([*pages, "index.md", "contributing.md"])
