"""A progress bar that appears once a fit has turned out to be long."""

from __future__ import annotations

import sys
import time
from typing import Any, Self

_PATIENCE = 1.0  # seconds


class Progress:
    """Counts E steps; their number is not known beforehand."""

    def __init__(self, wanted: bool | str) -> None:
        self._bar: Any = None
        self._steps, self._due = 0, time.monotonic() + (0 if wanted is True else _PATIENCE)
        self._shown = wanted is True or (wanted == "auto" and _someone_is_watching())

    def __call__(self, objective: float) -> None:
        self.step(f"log-likelihood {objective:,.2f}")

    def step(self, news: str) -> None:
        self._steps += 1
        if self._bar is None and self._shown and time.monotonic() >= self._due:
            from tqdm.auto import tqdm

            self._bar = tqdm(desc="fitting", unit=" steps", initial=self._steps - 1, leave=False)
        if self._bar is not None:
            self._bar.set_postfix_str(news, refresh=False)
            self._bar.update()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()


def _someone_is_watching() -> bool:
    in_notebook = "ipykernel" in sys.modules or "google.colab" in sys.modules
    return in_notebook or bool(getattr(sys.stderr, "isatty", bool)())
