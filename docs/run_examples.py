"""Have markdown-exec run each page's `python` and `sh` blocks, and show what they print and draw.

The pages keep plain fences, which read well in the repository and which the tests run too. Each
page has its own variables, and its own folder with the worked examples' tables.
"""

import base64
import html
import io
import re
import shutil
import sys
import tempfile
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt

DOCS = Path(__file__).parent
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```$", re.M | re.S)
EMPTY_OUTPUT = re.compile(r'<div class="[^"]*"><pre><span></span><code>\s*</code></pre></div>')

_folder = tempfile.TemporaryDirectory()


def on_config(config):
    matplotlib.use("agg")
    matplotlib.rcParams["figure.figsize"] = (7.5, 4.2)
    sys.path.append(str(DOCS))  # so that a page can import `pictures_as_html`


def on_page_markdown(markdown, page, **_):
    folder = Path(tempfile.mkdtemp(dir=_folder.name))
    for table in DOCS.glob("examples/*.csv"):
        shutil.copy(table, folder)
    options = f'exec="1" session="{folder.name}" workdir="{folder}"'

    def executed(block):
        language, code = block.groups()
        shown = f'```{language} {options} source="block" result="text"\n{code}```'
        if language == "sh":
            return shown
        pictures = "import run_examples\nprint(run_examples.pictures_as_html(), end='')"
        return f'{shown}\n\n```python {options} html="1"\n{pictures}\n```'

    return BLOCK.sub(executed, markdown)


def on_page_content(content, **_):
    return re.sub(r'<div class="result">\s*</div>', "", EMPTY_OUTPUT.sub("", content))


def pictures_as_html():
    """The figures that are open, which are then closed."""
    images = []
    for figure in map(plt.figure, plt.get_fignums()):
        content = io.BytesIO()
        figure.savefig(content, format="png", dpi=110)
        source = "data:image/png;base64," + base64.b64encode(content.getvalue()).decode()
        first = figure.axes[0]
        words = figure.get_suptitle() or f"{first.get_ylabel()} against {first.get_xlabel()}"
        images.append(f'<p><img alt="{html.escape(words)}" src="{source}"></p>')
    plt.close("all")
    return "".join(images)
