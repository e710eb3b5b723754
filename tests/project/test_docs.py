"""The examples in the manual run, as do those of each release, and its links lead somewhere."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

import magma
from magma._cli import main

ROOT = Path(__file__).parents[2]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
IN_FOLDERS = sorted(ROOT.glob("docs/*/*.md"))  # test_examples.py runs the worked examples
EXAMPLES = [*PAGES, *sorted(ROOT.glob("tests/releases/*/manual/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def each_page_with(language):
    pages = [page for page in EXAMPLES if blocks(page, language)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: str(page.relative_to(ROOT)))


@each_page_with("python")
def test_the_python_examples_run(page, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
    plt.close("all")
    assert "magma" in names


@each_page_with("sh")
def test_the_shell_examples_run(page, tmp_path, monkeypatch):
    """A plain `magma` command runs in this process, which spares two seconds of imports."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    for line in "".join(blocks(page, "sh")).replace("\\\n", "").splitlines():
        if line.startswith("magma ") and not re.search(r"[|<>$;&]", line):
            assert main(shlex.split(line, comments=True)[1:]) == 0, line
        else:
            result = subprocess.run(["bash", "-euc", line], capture_output=True, text=True)
            assert result.returncode == 0, result.stderr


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
    assert sorted(listed) == sorted([*pages, "index.md", "contributing.md"])
