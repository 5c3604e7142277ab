"""Put outputs in place whole or not at all, and never over anything but their own kind."""

import ctypes
import errno
import os
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import AtipscalError

HTML = (".html", ".htm")
_CURRENT_FOLDER, _EXCHANGE = -100, 2  # AT_FDCWD and RENAME_EXCHANGE


def as_path(text: str) -> Path:
    return Path(os.path.realpath(os.path.expanduser(text)))


def is_caltable(path: Path) -> bool:
    try:
        with (path / "table.info").open(errors="replace") as info:
            return info.readline(100).strip() == "Type = Calibration" and (path / "table.dat").is_file()
    except OSError:
        return False


def check_place(
    path: Path, parameter: str, inputs: Iterable[Path], overwrite: bool, suffixes: tuple[str, ...] = ()
) -> None:
    """Refuse a place that is not free. `suffixes` mark a file of the right kind; without them it is a table."""
    try:
        for other in inputs:
            if path.is_relative_to(other) or other.is_relative_to(path):
                raise AtipscalError(f"{parameter}: {path} is, holds or lies inside {other}. Choose another place.")
        if not path.parent.is_dir():
            raise AtipscalError(f"{parameter}: the folder {path.parent} does not exist.")
        if any((folder / "table.dat").is_file() for folder in path.parents):
            raise AtipscalError(f"{parameter}: {path} lies inside a CASA table. Choose another place.")
        if not os.access(path.parent, os.W_OK | os.X_OK):
            raise AtipscalError(f"{parameter}: the folder {path.parent} is not writable.")
        if not suffixes and "$" in str(path):
            raise AtipscalError(f"{parameter}: CASA reads the $ in {path} as a variable. Choose another name.")
        if not path.exists():
            return
    except OSError as error:
        raise AtipscalError(f"{parameter}: cannot use {path}: {error.strerror}.") from error
    if not (path.is_file() and path.suffix.lower() in suffixes if suffixes else is_caltable(path)):
        kind = f"a {suffixes[0]} file" if suffixes else "a calibration table"
        raise AtipscalError(f"{parameter}: {path} exists and is not {kind}, so it is never replaced.")
    if not overwrite:
        raise AtipscalError(f"{parameter}: {path} exists. Choose another name, or pass overwrite=True.")


def make_folder(path: Path, parameter: str) -> None:
    """A folder for outputs, which may exist already."""
    try:
        if any((folder / "table.dat").is_file() for folder in (path, *path.parents)):
            raise AtipscalError(f"{parameter}: {path} is or lies inside a CASA table. Choose another place.")
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise AtipscalError(f"{parameter}: cannot make the folder {path}: {error.strerror}.") from error


def check_room(path: Path, size_bytes: int) -> None:
    """CASA can abort the whole process when a write fails, so try first. Only a trial shows a quota."""
    free = shutil.disk_usage(path.parent).free
    if free < size_bytes:
        raise AtipscalError(
            f"The disk at {path.parent} is full: {size_bytes:,} bytes are needed and {free:,} are free."
        )
    try:
        with tempfile.TemporaryFile(dir=path.parent) as trial:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(trial.fileno(), 0, size_bytes)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):  # the others only say that it cannot be tried
            raise AtipscalError(f"Cannot write {size_bytes:,} bytes in {path.parent}: {error.strerror}.") from error


@contextmanager
def staged(path: Path, overwrite: bool) -> Iterator[Path]:
    """A place to write beside `path`. What is there at the end takes that name in one step."""
    try:
        folder = Path(tempfile.mkdtemp(prefix=".atipscal-", dir=path.parent))
    except OSError as error:
        raise AtipscalError(f"Cannot write {path}: {error.strerror}.") from error
    try:
        yield folder / "new"
        if not path.exists():
            os.rename(folder / "new", path)
        elif not overwrite or (path.is_dir() and not is_caltable(path)):
            raise AtipscalError(f"{path} appeared during the work, and is left as it is.")
        elif path.is_file():
            os.replace(folder / "new", path)
        elif not _exchange(folder / "new", path):
            os.rename(path, folder / "old")
            try:
                os.rename(folder / "new", path)
            except BaseException:
                os.rename(folder / "old", path)
                raise
    except OSError as error:
        raise AtipscalError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        if path.exists() or not (folder / "old").exists():
            shutil.rmtree(folder, ignore_errors=True)


def _exchange(one: Path, other: Path) -> bool:
    """Swap two folders atomically, where the system can."""
    library, first, second = ctypes.CDLL(None), os.fsencode(one), os.fsencode(other)
    if sys.platform == "darwin":
        return bool(library.renamex_np(first, second, _EXCHANGE) == 0)
    swap = getattr(library, "renameat2", None)
    return swap is not None and swap(_CURRENT_FOLDER, first, _CURRENT_FOLDER, second, _EXCHANGE) == 0


def write_text(path: Path, text: str, overwrite: bool) -> None:
    with staged(path, overwrite) as draft:
        draft.write_text(text, encoding="utf-8")
