"""What the site needs beyond `mkdocs.yml`, so that the same pages read well in the repository."""

import html
import json
import posixpath
import re
from pathlib import Path

from math_core import LatexError, LatexToMathML
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File

DOCS = Path(__file__).parent
ROOT = DOCS.parent

# Files beside docs/, and their names on the site.
BORROWED = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "contributing.md",
    "LICENSE": "LICENSE.txt",
    "CITATION.cff": "CITATION.cff",
}
ORIGINS = {name: origin for origin, name in BORROWED.items()}

LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
CODE = re.compile(r"<(code|math)\b.*?</\1>", re.S)
LOCAL_SEARCH = "search/from_disk.js"


def pages_in(folder: str) -> list[str]:
    return sorted(page.relative_to(DOCS).as_posix() for page in (DOCS / folder).glob("*.md"))


def with_folders_listed(entry):
    if isinstance(entry, list):
        return [with_folders_listed(each) for each in entry]
    if isinstance(entry, dict):
        return {title: with_folders_listed(each) for title, each in entry.items()}
    return pages_in(entry) if entry.endswith("/") else entry


def on_config(config):
    config.nav = with_folders_listed(config.nav)
    config.extra["polyfills"] = [LOCAL_SEARCH]  # the theme loads these before its own script


def on_files(files, config):
    for origin, name in BORROWED.items():
        files.append(File.generated(config, name, abs_src_path=str(ROOT / origin)))


def on_page_markdown(markdown, page, **_):
    """Links are written for the repository. Lead them to the same files on the site."""
    name = page.file.src_uri
    folder = posixpath.dirname(ORIGINS.get(name, f"docs/{name}"))

    def on_site(link):
        path = posixpath.normpath(posixpath.join(folder, link[0]))
        target = BORROWED.get(path, path.removeprefix("docs/"))
        if pages := pages_in(target):
            target = pages[0]
        return posixpath.relpath(target, posixpath.dirname(name) or ".")

    return LINK.sub(on_site, markdown)


def on_page_content(content, page, **_):
    """Turn the equations into MathML, which a browser draws with no script."""
    converter = LatexToMathML(annotation=True)

    def as_mathml(equation):
        tag, latex = equation[1], html.unescape(equation[2])
        try:
            mathml = converter.convert_with_global_state(latex, displaystyle=tag == "div")
        except LatexError as error:
            raise PluginError(f"{page.file.src_uri}: {error}") from None
        return f'<{tag} class="arithmatex">{mathml}</{tag}>'

    content = EQUATION.sub(as_mathml, content)
    if re.search(r'\$\$|\$<span class="arithmatex">', CODE.sub("", content)):
        raise PluginError(f"{page.file.src_uri}: a $$ equation needs a blank line on each side")
    return content


def on_post_build(config):
    """Let search work with no server.

    A page opened from disk may neither fetch the index nor start a worker from a file. It may load
    scripts, so both are wrapped in one.
    """
    site = Path(config.site_dir)
    index = (site / "search/search_index.json").read_text("utf-8")
    (site / "search/search_index.js").write_text(f"var __index = {index};", "utf-8")

    (worker,) = site.glob("assets/javascripts/workers/search.*.min.js")
    script = f"""if (location.protocol === "file:") {{
  const source = new Blob([{json.dumps(worker.read_text("utf-8"))}]);
  window.Worker = class extends Worker {{
    constructor() {{ super(URL.createObjectURL(source)); }}
  }};
}}
"""
    (site / LOCAL_SEARCH).write_text(script, "utf-8")
