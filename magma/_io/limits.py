"""How far a small file may grow as it is read. Real tables pack by far less than these allow."""

from .._errors import DataError

_BYTES = 256 * 2**20
_CELLS = 30_000_000
_GROWTH = 50


def most_bytes(packed: int) -> int:
    return max(_BYTES, _GROWTH * packed)


def check_bytes(unpacked: int, packed: int) -> None:
    if unpacked > most_bytes(packed):
        raise DataError(
            f"the file unpacks to more than the limit, which is {_BYTES >> 20} MiB or {_GROWTH} "
            "times its size; if it is sound, unpack it first, or save it as CSV"
        )


def check_cells(n_cells: int, n_stored: int) -> None:
    """`n_stored` counts the bytes or the filled cells that stand for the table."""
    if n_cells > max(_CELLS, _GROWTH * n_stored):
        raise DataError(
            f"the table spans more than the limit of {_CELLS:,} cells, nearly all of them empty "
            "or repeated; delete any stray cells far from the data, or save it as CSV"
        )
