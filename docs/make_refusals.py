"""Refresh the manual's table of the options that cannot be combined, from the code's own list."""

import re
from pathlib import Path

from magma._estimators.refusals import REFUSALS

PAGE = Path(__file__).with_name("choosing-a-model.md")


def _listed(options: tuple[str, ...]) -> str:
    """With the values of one argument together."""
    values_of: dict[str, list[str]] = {}
    for option in options:
        argument, _, value = option.replace("'", '"').partition("=")
        values_of.setdefault(argument, []).append(value)
    names = []
    for argument, values in values_of.items():
        name = f"{argument}={'`, `'.join(values)}" if values[0] else argument
        names.append(argument if " " in argument else f"`{name}`")
    return "; ".join(names)


def refusals_table() -> str:
    lines = ["| any of | with any of | because | use instead |", "|---|---|---|---|"]
    for these, those, reason, instead in REFUSALS:
        lines.append(f"| {_listed(these)} | {_listed(those)} | {reason} | {instead} |")
    return "\n".join(lines)


if __name__ == "__main__":
    table = f"<!-- refusals -->\n{refusals_table()}\n<!-- end -->"
    text = PAGE.read_text("utf-8")
    PAGE.write_text(re.sub(r"<!-- refusals -->.*?<!-- end -->", table, text, flags=re.S), "utf-8")
