"""The file that agents and checkpoints share: a zip of `.npy` arrays and one JSON document."""

import contextlib
import io
import json
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from pydantic import BaseModel, ValidationError

from busgym.errors import InputError, check_format, explain
from busgym.files import PathLike, replacing

Arrays = dict[str, np.ndarray]
Document = TypeVar("Document", bound=BaseModel)
FORMAT = 3  # adds levers, the ids and options of streets, and those of the dense ids
FORMAT_BEFORE_STREETS = 2  # adds gated networks, control points and whole routes
_MAX_BYTES = 2**31


def write_archive(
    path: PathLike, kind: str, document: BaseModel, arrays: Arrays, version: int
) -> None:
    """Write atomically. One file, so that a kill cannot part the arrays from their JSON."""
    text = json.dumps({"format": version, **document.model_dump(mode="json")}, indent=1)
    with replacing(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        archive.writestr(zipfile.ZipInfo(f"{kind}.json"), text)
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def read_archive(path: Path, kind: str, model: type[Document]) -> tuple[Document, Arrays]:
    """Read and check what `write_archive` wrote. Nothing in the file is ever run."""
    members = _read_members(path, kind)
    document = _parse_document(members.pop(f"{kind}.json"), f"{kind}.json", model)
    return document, {
        name.removesuffix(".npy"): _parse_array(name, data) for name, data in members.items()
    }


@contextlib.contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Put the file's name before any refusal."""
    try:
        yield
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def take(arrays: Mapping[str, np.ndarray], name: str, shape: tuple[int | None, ...]) -> np.ndarray:
    """One array, which must have this shape. None stands for any length."""
    if name not in arrays:
        raise InputError(f"array {name} is missing")
    found = arrays[name].shape
    if len(found) != len(shape) or any(
        wanted not in (None, length) for wanted, length in zip(shape, found, strict=True)
    ):
        raise InputError(f"array {name} has shape {found}, not {shape}".replace("None", "any"))
    return arrays[name]


def take_like(arrays: Arrays, like: Arrays) -> Arrays:
    """The arrays that have the names of those in `like`, and must have their shapes."""
    return {name: take(arrays, name, own.shape) for name, own in like.items()}


def with_prefix(prefix: str, arrays: Arrays) -> Arrays:
    return {f"{prefix}.{name}": array for name, array in arrays.items()}


def under_prefix(prefix: str, arrays: Arrays) -> Arrays:
    start = f"{prefix}."
    return {name[len(start) :]: arrays[name] for name in arrays if name.startswith(start)}


def validate(model: type[Document], fields: Any) -> Document:
    """Build a pydantic model, with a plain message for the first field that is wrong."""
    try:
        return model.model_validate(fields)
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"]))
        cause = explain(first, model.model_fields if len(first["loc"]) == 1 else ())
        raise InputError(f"{place}: {cause}" if place else cause) from None


def _read_members(path: Path, kind: str) -> dict[str, bytes]:
    if not path.is_file():
        raise InputError("no such file")
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
            size = sum(member.file_size for member in archive.infolist())
            if f"{kind}.json" in names and size <= _MAX_BYTES:
                return {name: archive.read(name) for name in names}
    except PermissionError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    except Exception as error:  # zipfile and its decompressors each have errors of their own
        raise InputError(f"is no busgym {kind}, or is damaged ({error!s:.200})") from None
    if size > _MAX_BYTES:
        raise InputError(f"unpacks to more than the limit of {_MAX_BYTES // 2**30} GB")
    if "policy.pth" in names:
        raise InputError(
            "is a Stable-Baselines3 save, and loading one can run code. If you trust it, load "
            "it in Python and convert it with agents.export_model"
        )
    raise InputError(f"is no busgym {kind}: it holds no {kind}.json")


def _parse_document(data: bytes, name: str, model: type[Document]) -> Document:
    with naming(name):
        try:
            fields = json.loads(data)
        except (ValueError, RecursionError) as error:
            raise InputError(f"not valid JSON: {error}") from None
        if not isinstance(fields, dict):
            raise InputError("must be a JSON object")
        check_format(fields.pop("format", None), FORMAT)
        return validate(model, fields)


def _parse_array(name: str, data: bytes) -> np.ndarray:
    try:
        array = np.lib.format.read_array(io.BytesIO(data), allow_pickle=False)
    except Exception as error:  # a bad header can fail in the tokenizer or the allocator too
        raise InputError(f"{name}: is no array of numbers ({error!s:.200})") from None
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name}: holds {array.dtype}, not numbers")
    if not np.isfinite(array).all():
        raise InputError(f"{name}: holds NaN or infinity")
    return array
