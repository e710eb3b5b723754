"""Write a file so that a failure never harms the one already there."""

import errno
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .._errors import warn

_MAX_SYMLINKS = 40
_MAX_SUFFIX_LENGTH = 50


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path with the suffixes of `path`, which replaces it on success.

    A symbolic link is followed and an existing file keeps its permissions and its group. A device,
    a pipe or an open descriptor such as /dev/stdout cannot be replaced, so it is yielded itself.
    """
    given = Path(path).expanduser()
    try:
        old = given.stat()
    except FileNotFoundError:
        old = None
    if old is not None:
        if stat.S_ISDIR(old.st_mode):
            raise _os_error(errno.EISDIR, given)
        if not stat.S_ISREG(old.st_mode) or _is_descriptor(given):
            yield given
            return
        if not os.access(given, os.W_OK):
            raise _os_error(errno.EACCES, given)

    target = given.resolve()
    suffixes = "".join(given.suffixes)[-_MAX_SUFFIX_LENGTH:]
    temporary = target.with_name(f".magma-{os.urandom(8).hex()}{suffixes}")
    try:
        # A private file's new content must not be readable while it is being written.
        temporary.touch(0o666 if old is None else 0o600, exist_ok=False)
    except OSError as error:
        raise _os_error(error.errno or errno.EIO, given) from None
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if old is not None:
            _keep_access(temporary, old, given)
        os.replace(temporary, target)
        _sync_folder(target.parent)
    finally:
        temporary.unlink(missing_ok=True)


def _keep_access(temporary: Path, old: os.stat_result, given: Path) -> None:
    mode = stat.S_IMODE(old.st_mode)
    if hasattr(os, "chown"):
        for owner in old.st_uid, -1:  # Only root may give a file away.
            with suppress(OSError):
                os.chown(temporary, owner, old.st_gid)
                break
    others = mode & stat.S_IRWXO
    if temporary.stat().st_gid != old.st_gid and (mode & stat.S_IRWXG) != others << 3:
        mode = (mode & ~stat.S_IRWXG) | others << 3  # The old group's rights are not the new one's.
        warn(f"{given} could not keep its group, whose members lose their access", UserWarning)
    with suppress(PermissionError):  # Some network and FAT volumes have no modes.
        temporary.chmod(mode)


def _sync_folder(folder: Path) -> None:
    """Make the new name outlast a power cut, on the systems that can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _is_descriptor(path: Path) -> bool:
    """Recognise /dev/stdout and the like, which look regular when redirected to a file."""
    for _ in range(_MAX_SYMLINKS):
        folder = path.parent.resolve()
        if folder.name == "fd" and folder.parts[1] in ("dev", "proc"):
            return True
        if not path.is_symlink():
            break
        path = folder / path.readlink()
    return False


def _os_error(code: int, path: Path) -> OSError:
    return OSError(code, os.strerror(code), str(path))
