"""The package, its metadata and its citation agree."""

import re
import tomllib
from pathlib import Path

import magma

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
CITATION = dict(re.findall(r"^(\w+): (.+)", (ROOT / "CITATION.cff").read_text("utf-8"), re.M))


def test_the_versions_agree():
    assert PROJECT["version"] == CITATION["version"] == magma.__version__


def test_the_licences_agree():
    (name,) = PROJECT["license-files"]
    assert PROJECT["license"] == CITATION["license"] == (ROOT / name).read_text().split()[0]
