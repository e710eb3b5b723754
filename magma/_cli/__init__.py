"""The `magma` command.

`parser` reads the arguments, `commands` does the work, and `console` reports what went wrong.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Sequence

from . import console
from .parser import parse

__all__ = ["main"]

# The last two are what a shell reports for a program ended by SIGINT and by SIGPIPE.
_BAD_INPUT, _INTERRUPTED, _CLOSED_PIPE = 2, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status. By default the arguments are the process's."""
    console.use_utf8()
    if argv is None:  # Arrow's own allocator reserves up to 1 GB, which a memory limit counts
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    try:
        with console.warnings_as_lines():
            _run(sys.argv[1:] if argv is None else argv)
        sys.stdout.flush()
    except KeyboardInterrupt:
        if argv is None:
            os._exit(_INTERRUPTED)  # a normal exit would wait for threads busy in LAPACK
        return _INTERRUPTED
    except BrokenPipeError:
        console.drop_unwritable_output()
        return _CLOSED_PIPE
    except (ValueError, OSError, ImportError, MemoryError) as error:
        console.report("error", console.describe(error))
        console.drop_unwritable_output()
        return _BAD_INPUT
    return 0


def _run(argv: Sequence[str]) -> None:
    try:
        options = parse(argv)
    except SystemExit:  # after --help or --version; mistakes raise ValueError
        return
    from . import commands  # only now, so that --help does not wait for SciPy and pandas

    getattr(commands, options.command)(options)
