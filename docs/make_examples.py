"""Rerun worked examples, and refresh their output and pictures: python docs/make_examples.py [PAGE]

A `python` block that prints is followed by a `text` block of its output. A picture that a page
saves goes to docs/images/.
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
from make_images import IMAGES, save_small

PAGES = sorted((Path(__file__).parent / "examples").glob("*.md"))
STEP = re.compile(r"^(```python\n(.*?)^```\n)(?:\n```text\n.*?^```\n)?", re.M | re.S)


def rerun(text: str, folder: Path) -> str:
    """The page with the output that its code prints now. The code runs in `folder`."""
    matplotlib.use("agg")
    names = {"__name__": "example"}

    def with_output(step: re.Match) -> str:
        with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()) as stream:
            exec(step[2], names)
        output = re.sub(r" +$", "", stream.getvalue(), flags=re.M)
        return f"{step[1]}\n```text\n{output}```\n" if output else step[1]

    try:
        return STEP.sub(with_output, text)
    finally:
        plt.close("all")


def main() -> None:
    for page in map(Path, sys.argv[1:] or PAGES):
        with tempfile.TemporaryDirectory() as folder:
            page.write_text(rerun(page.read_text("utf-8"), Path(folder)), "utf-8")
            for picture in Path(folder).glob("*.png"):
                save_small(picture, IMAGES / picture.name)


if __name__ == "__main__":
    main()
