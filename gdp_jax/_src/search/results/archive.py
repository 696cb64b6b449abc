"""The one file format: an `.npz` of plain arrays with a JSON header. See docs/files.md."""

import io
import json
import os
import pathlib
import shutil
import uuid
import zipfile
import zlib
from typing import Any

import numpy as np
from jaxtyping import PyTree

from gdp_jax._src.base.shapes import Json

VERSION = 5
_OTHER_FORMATS = (
    ".csv", ".tsv", ".txt", ".json", ".xlsx", ".xyz", ".py", ".png", ".pdf", ".svg", ".jpg",
)  # fmt: skip
"""An archive under one of these names would pass for what it is not."""
_NAME_KEPT = 40
"""Characters of a file's name in that of its scratch copy, which must fit in 255 bytes too."""
_HEAD = 200
"""The bytes of a file in which an export's mark is sought."""
Path = str | os.PathLike[str]
Arrays = dict[str, np.ndarray]


def check_writable(name: str, path: Path) -> pathlib.Path:
    """Refuse a path that could not be written, before any work is done."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a path, not {type(path).__name__}")
    target = pathlib.Path(path).expanduser().resolve()
    if target.is_dir():
        raise ValueError(f"{name} must name a file, and {path} is a folder")
    if target.exists() and not target.is_file():
        raise ValueError(
            f"{name} must name a regular file, and {path} is a pipe, a socket or a device"
        )
    if not target.parent.is_dir() or not os.access(target.parent, os.W_OK):
        raise ValueError(f"{name}: the folder {target.parent} does not exist or is not writable")
    if target.exists() and not (os.access(target, os.W_OK) and target.stat().st_mode & 0o222):
        raise PermissionError(f"{name}: {path} is read-only")
    return target


def _is_taken(target: pathlib.Path) -> bool:
    return target.exists() and target.stat().st_size > 0


def header_of(path: Path) -> dict[str, Json]:
    """That of a gdp_jax file, without its arrays. For any other file, or none, it is empty."""
    try:
        with zipfile.ZipFile(pathlib.Path(path).expanduser()) as file:
            header = json.loads(str(np.load(io.BytesIO(file.read("header.npy")))))
        return header if header["format"] == "gdp_jax" else {}
    except (OSError, zipfile.BadZipFile, zlib.error, KeyError, TypeError, ValueError):
        return {}


def _refusal(name: str, path: Path, content: str) -> ValueError:
    held = header_of(path).get("content", "file of another kind")
    return ValueError(
        f"{name}: {path} holds a {held}, which a {content} must not replace. Give another path, "
        "or delete the file."
    )


def check_archive(name: str, path: Path, content: str) -> pathlib.Path:
    """As `check_writable`, for an archive, which may replace only one of the same content."""
    target = check_writable(name, path)
    if _is_taken(target):
        if header_of(target).get("content") != content:
            raise _refusal(name, path, content)
    elif target.suffix.lower() in _OTHER_FORMATS:
        raise ValueError(
            f"{name}: a {content} is saved as an .npz archive, so its name must not end in {target.suffix}"
        )
    return target


def check_export(name: str, path: Path, suffix: str, mark: bytes | None = None) -> pathlib.Path:
    """As `check_writable`, for another format. It may replace a file that has its suffix, or its `mark` at the head."""
    target = check_writable(name, path)
    if _is_taken(target):
        with target.open("rb") as file:
            is_marked = mark is not None and mark in file.read(_HEAD)
        if header_of(target) or not (is_marked or target.suffix.lower() == suffix):
            raise _refusal(name, path, f"{suffix} file")
    return target


def beside(target: pathlib.Path, ending: str) -> pathlib.Path:
    """The path of a hidden file that serves this one."""
    return target.with_name(f".{target.name[:_NAME_KEPT]}.{ending}")


def write(path: Path, content: str, header: dict[str, Json], arrays: Arrays) -> None:
    """Replace `path` in one step, so that it is never seen half written."""
    target = check_archive("path", path, content)
    text = json.dumps({"format": "gdp_jax", "version": VERSION, "content": content, **header})
    members: dict[str, Any] = {"header": np.array(text), **arrays}
    scratch = beside(target, f"{uuid.uuid4().hex[:8]}.tmp")
    try:
        with scratch.open("wb") as file:
            if target.exists():
                shutil.copymode(target, scratch)
            np.savez(file, allow_pickle=False, **members)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def read(path: Path, *contents: str) -> tuple[dict[str, Json], Arrays]:
    """The header and the arrays of a file that holds one of `contents`."""
    with pathlib.Path(path).expanduser().open("rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(f"{path} is not a gdp_jax file: it is not an .npz archive")
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
        except ValueError as error:
            raise ValueError(f"{path} is not a gdp_jax file, or is damaged: {error}") from error
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError) as error:
            raise ValueError(f"{path} is truncated or damaged: {error}") from error
    try:
        header = json.loads(str(arrays.pop("header")))
        known = header["format"] == "gdp_jax" and header["version"] >= 1 and header["content"]
    except (KeyError, TypeError, ValueError):
        known = False
    if not known:
        raise ValueError(f"{path} is not a gdp_jax file: it has no gdp_jax header")
    if header["version"] > VERSION:
        raise ValueError(
            f"{path} has format version {header['version']}, newer than the {VERSION} that this "
            "gdp_jax reads: upgrade gdp_jax"
        )
    if header["content"] not in contents:
        raise ValueError(f"{path} holds a {header['content']}, not a {contents[0]}")
    return header, arrays


def pack(prefix: str, record: PyTree) -> Arrays:
    """The arrays of nested named tuples, under dotted names."""
    if not hasattr(record, "_fields"):
        return {prefix: np.asarray(record)}
    parts = [pack(f"{prefix}.{name}", part) for name, part in record._asdict().items()]
    return {name: array for part in parts for name, array in part.items()}


def unpack(prefix: str, like: PyTree, arrays: Arrays) -> PyTree:
    """The inverse of `pack`, for a record with the structure of `like`."""
    if hasattr(like, "_fields"):
        return type(like)(*(unpack(f"{prefix}.{n}", p, arrays) for n, p in like._asdict().items()))
    if prefix not in arrays:
        raise ValueError(f"the file is damaged: it lacks the array {prefix!r}")
    return arrays[prefix] if isinstance(like, np.ndarray) else arrays[prefix].item()
