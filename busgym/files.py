"""Reading text as people save it, and writing files without ever losing one."""

import codecs
import contextlib
import csv
import io
import math
import os
import re
import shutil
import uuid
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from busgym.errors import InputError, argument
from busgym.interrupts import interruptible, uninterrupted

PathLike = str | os.PathLike[str]

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOCK_FILE = ".busgym.lock"
_SCRATCH_NAME = re.compile(r"\.[0-9a-f]{12}\.partial(\.\w+)?")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a file's first bytes reveal, if they reveal one."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if len(head) >= 2 and (head[0] == 0) != (head[1] == 0):
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return None


def read_text(path: PathLike, limit_bytes: int) -> str:
    """Read a small text file in Unicode or Windows-1252, whatever its line ends."""
    try:
        with Path(path).open("rb") as file:
            data = file.read(limit_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if len(data) > limit_bytes:
        raise InputError(f"{path}: larger than the limit of {limit_bytes / 2**20:g} MB")
    marked = marked_encoding(data)
    for encoding in [marked] if marked else ["utf-8", "cp1252"]:
        try:
            return data.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
        except UnicodeDecodeError as error:
            line = data.count(b"\n", 0, error.start) + 1
    raise InputError(f"{path}: line {line} is not UTF-8; save the file as UTF-8")


def check_output_file(path: PathLike, overwrite: bool = False) -> Path:
    """Refuse an occupied or unwritable path. Call this before the long work."""
    given, path = os.fspath(path), Path(path)
    with _refusing_unwritable(path):
        if path.is_dir() or given.endswith(("/", os.sep)):
            raise InputError(f"{given or path}: is a folder; give a file name")
        if path.exists():
            if not path.is_file():
                raise InputError(f"{path}: is not a regular file")
            if not overwrite:
                raise InputError(f"{path}: already exists; choose another name or {to_overwrite()}")
            path.open("rb+").close()  # Windows replaces no file that is read-only, or open in Excel
        _rehearse(path)
    return path


def check_output_folder(path: PathLike, overwrite: bool = False) -> Path:
    """Refuse a folder that holds files or cannot be written. Call this before the long work."""
    path = Path(path)
    with _refusing_unwritable(path):
        if path.exists() and not path.is_dir():
            raise InputError(f"{path}: is a file; give a folder")
        if path.exists() and not overwrite and not all(map(_is_transient, path.iterdir())):
            raise InputError(f"{path}: is not empty; choose another folder or {to_overwrite()}")
        _rehearse(path / "file")
    return path


def to_overwrite() -> str:
    """How this caller asks for a file to be replaced."""
    return f"pass {argument('overwrite=True', '--force')}"


def _is_transient(path: Path) -> bool:
    return path.name == _LOCK_FILE or bool(_SCRATCH_NAME.fullmatch(path.name))


@contextlib.contextmanager
def claimed_folder(path: PathLike, overwrite: bool = False) -> Iterator[Path]:
    """As `check_output_folder`, and keep other runs out of the folder until the block ends.

    The lock is the system's, so it ends with a process that is killed, whose scratch files are
    cleared away here. A block that writes nothing leaves nothing behind.
    """
    with interruptible(), _locked(Path(path)) as folder:
        for own in folder.glob(".*"):
            if _SCRATCH_NAME.fullmatch(own.name):
                _remove(own)
        yield check_output_folder(folder, overwrite)


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[Path]:
    from filelock import FileLock, Timeout  # slow to import

    with _refusing_unwritable(folder):
        is_new = not folder.is_dir()
    if is_new:  # else it is tried later, since scratch files may have filled the disk
        check_output_folder(folder, overwrite=True)
    new_folders = [each for each in (folder, *folder.parents) if not each.exists()]
    lock = FileLock(folder / _LOCK_FILE)
    with _refusing_unwritable(folder):
        folder.mkdir(parents=True, exist_ok=True)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise InputError(
            f"{folder}: another run is still using this folder; "
            "wait for it, stop it or choose another folder"
        ) from None
    except OSError:
        pass  # some network drives have no locks, and a run must still be possible there
    try:
        yield folder
    finally:
        with contextlib.suppress(OSError):  # on Windows, the release removes it
            (folder / _LOCK_FILE).unlink()
        lock.release()
        with contextlib.suppress(OSError):
            for each in new_folders:
                each.rmdir()


@contextlib.contextmanager
def writing_to(path: PathLike) -> Iterator[None]:
    """Name `path` in the system's errors. Those of a full disk come without a name."""
    try:
        yield
    except OSError as error:
        if error.errno is None:  # as Pillow and ffmpeg raise them
            raise OSError(f"{path}: cannot be written: {error}") from error
        raise OSError(error.errno, error.strerror, os.fspath(path)) from error


@contextlib.contextmanager
def _refusing_unwritable(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


def _rehearse(path: Path) -> None:
    """Try the names still to be made in a scratch folder, since each system forbids other names.

    `tempfile` will not do: on Windows it retries almost for ever in a folder that it may not write.
    """
    path = Path(os.path.realpath(path))
    existing = next((parent for parent in path.parents if parent.exists()), Path(path.anchor))
    scratch = existing / _scratch_name()
    scratch.mkdir()
    try:
        (scratch / path.relative_to(existing)).mkdir(parents=True)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _scratch_name(suffix: str = "") -> str:
    return f".{uuid.uuid4().hex[:12]}.partial{suffix}"


def _remove(scratch: Path) -> None:
    shutil.rmtree(scratch, ignore_errors=True)
    with contextlib.suppress(OSError):
        scratch.unlink()


@contextlib.contextmanager
def scratch_folder(folder: Path) -> Iterator[Path]:
    """A hidden folder in `folder`, which goes with all that it holds when the block ends."""
    scratch = folder / _scratch_name()
    try:
        with writing_to(folder):
            scratch.mkdir(parents=True)
        yield scratch
    finally:
        _remove(scratch)


@contextlib.contextmanager
def replacing_together(folder: Path, outdated: Iterable[Path] = ()) -> Iterator[Path]:
    """Yield a scratch folder, whose files move into `folder` once all of them are written.

    Only then are the `outdated` files removed, so a block that fails leaves the folder as it was.
    """
    with scratch_folder(folder) as scratch:
        try:
            yield scratch
        except OSError as error:
            if error.filename is None or Path(error.filename).parent != scratch:
                raise
            meant = folder / Path(error.filename).name
            raise OSError(error.errno, error.strerror, os.fspath(meant)) from error
        names = sorted(path.name for path in scratch.iterdir())
        for name in names:
            if (folder / name).is_dir():
                raise InputError(f"{folder / name}: is a folder, where a file must go")
        with uninterrupted():
            for path in set(outdated).difference(folder / name for name in names):
                path.unlink(missing_ok=True)
            for name in names:
                with writing_to(folder / name):
                    (scratch / name).replace(folder / name)


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path, which takes the place of `path` once the block has succeeded."""
    path = Path(path)
    scratch = path.with_name(_scratch_name(path.suffix))
    with writing_to(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 atomically, with the same bytes on every platform."""
    with replacing(path) as scratch:
        scratch.write_bytes(text.encode("utf-8"))


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a table atomically. NaN and None are blank, and no text becomes a formula."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_cell, header))
    writer.writerows(map(_cell, row) for row in rows)
    write_text(path, text.getvalue())


def without_nan(values: np.ndarray | float) -> Any:
    """A number, or an array as nested lists, with None for NaN."""
    values = np.asarray(values)
    if math.isnan(values.sum()):
        return np.where(np.isnan(values), None, values).tolist()  # type: ignore[call-overload]
    return values.tolist()


def guarded_text(text: str) -> str:
    """As a cell that no spreadsheet takes for a formula."""
    return f"'{text}" if text.startswith(_FORMULA_STARTS) else text


def _cell(value: object) -> object:
    if isinstance(value, str):
        return guarded_text(value)
    return None if isinstance(value, float) and math.isnan(value) else value
