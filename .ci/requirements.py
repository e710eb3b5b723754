"""Print what the package needs with an extra. pip would compile the core to find that out."""

import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path

PROJECT = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]


def needs(extra: str) -> Iterator[str]:
    for requirement in PROJECT["optional-dependencies"][extra]:
        name, _, extras = requirement.removesuffix("]").partition("[")
        if name == PROJECT["name"]:
            for other in extras.split(","):
                yield from needs(other)
        else:
            yield requirement


print(*PROJECT["dependencies"], *needs(sys.argv[1]), sep="\n")
