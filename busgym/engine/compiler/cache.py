"""What Numba's cache lacks: a key that follows a kernel's callees, and a check for damage."""

import contextlib
import hashlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from busgym.fingerprint import fingerprint


def cache_name(kernel: Callable[..., Any], options: object) -> str:
    """Changes with any function or constant that the kernel reaches, in whatever file.

    Numba itself watches only the kernel's own file.
    """
    compiler = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
    return f"{kernel.__name__}_{fingerprint((kernel, options, compiler), ['busgym'])}"


@contextlib.contextmanager
def checked(folder: str | None, name: str) -> Iterator[None]:
    """Remove a kernel's files unless they match their checksum, and renew that after the block.

    Numba would run damaged machine code, and give up on a damaged index.
    """
    if folder is None:
        yield
        return
    files, seal = f"*{name}*.nb[ic]", Path(folder, f"{name}.sha256")
    sealed = b""
    with contextlib.suppress(OSError):
        sealed = seal.read_bytes()
    if _checksum(Path(folder), files) != sealed:
        for path in Path(folder).glob(files):
            with contextlib.suppress(OSError):
                path.unlink()
    yield
    if (checksum := _checksum(Path(folder), files)) != sealed:
        with contextlib.suppress(OSError):
            seal.write_bytes(checksum)


def _checksum(folder: Path, files: str) -> bytes:
    digest = hashlib.sha256()
    for path in sorted(folder.glob(files)):
        with contextlib.suppress(OSError):
            digest.update(path.read_bytes())
    return digest.hexdigest().encode()
