"""The apostrophe that stops a spreadsheet from running a CSV cell as a formula."""

import re

# Text that already starts with apostrophes gets one more, so that reading undoes writing exactly.
_FORMULA = re.compile(r"'*\s*[=+\-@]")
_SIGNED_NUMBER = re.compile(r"[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_FORCED_TEXT = re.compile(r'="([^"]*)"')


def protect(text: str) -> str:
    return "'" + text if _FORMULA.match(text) and not _SIGNED_NUMBER.fullmatch(text) else text


def unprotect(text: str) -> str:
    """Undo `protect`, and the ="007" with which other programs keep leading zeros."""
    if text.startswith("'") and _FORMULA.match(text):
        return text[1:]
    forced = _FORCED_TEXT.fullmatch(text)
    return forced[1] if forced else text
