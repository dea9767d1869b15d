"""Zip archives, read as streams. Nothing is ever unpacked to disk."""

import zipfile
import zlib
from pathlib import Path

from busgym.errors import InputError

DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, NotImplementedError)
"""What reading a damaged file or archive can raise."""

MAX_RATIO = 300  # timetables shrink 5 to 50 times
_RATIO_FREE_BYTES = 64 * 2**20
_ENCRYPTED = 0x1


def open_archive(path: Path) -> zipfile.ZipFile:
    try:
        return zipfile.ZipFile(path)
    except (*DAMAGE, ValueError) as error:
        raise InputError(f"{path}: not a readable zip archive ({error})") from None


def check_member(place: str, member: zipfile.ZipInfo) -> None:
    """Refuse, from the archive's directory alone, a member that cannot safely be read."""
    if member.flag_bits & _ENCRYPTED:
        raise InputError(f"{place}: is protected by a password; unpack the archive first")
    # Only with these methods does zipfile stop at the size that the directory states.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError(f"{place}: is not compressed with deflate; unpack the archive first")
    if member.file_size > max(_RATIO_FREE_BYTES, MAX_RATIO * member.compress_size):
        raise InputError(
            f"{place}: unpacks to {member.file_size / 1e9:.2f} GB, which is beyond the limit of "
            f"{MAX_RATIO} times its packed size"
        )


def check_size(place: str, size_bytes: int, limit_bytes: int) -> None:
    if size_bytes > limit_bytes:
        raise InputError(
            f"{place}: is {size_bytes / 1e9:.2f} GB unpacked; the limit is {limit_bytes / 1e9:g} GB"
        )
