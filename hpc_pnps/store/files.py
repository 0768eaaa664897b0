"""Files that are whole or absent, and HDF5 files that know when they are damaged."""

from __future__ import annotations

import hashlib
import io
import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import h5py

from hpc_pnps.errors import InputError, PnpsError, StoreError

FORMAT_VERSION = 2

_SEAL_BYTES = 512  # HDF5 skips a user block of this size, so any tool still opens the file


class DamagedError(PnpsError):
    """A stored file is not what was written."""


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure of the file system into a message."""
    try:
        yield
    except OSError as error:
        raise StoreError(
            f"Cannot write {path}: {error.strerror or error}. Finished tasks are kept. Free some "
            "space or make the directory writable, then run the same command again."
        ) from error


def write_whole(path: Path, data: bytes) -> None:
    """Write, sync and rename: a kill leaves the old file or the new one."""
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    with writing(path):
        try:
            with draft.open("wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        except OSError:
            with suppress(OSError):
                draft.unlink()
            raise
        sync(path.parent)


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        with suppress(OSError):  # some file systems cannot sync a directory
            os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_hdf5(path: Path, fill: Callable[[h5py.File], None]) -> None:
    """Built in memory, since HDF5 does not recover from a full disk; sealed with its checksum."""
    with h5py.File(secrets.token_hex(8), "w", driver="core", backing_store=False) as file:
        file.attrs["format_version"] = FORMAT_VERSION
        fill(file)
        file.flush()
        image = file.id.get_file_image()
    write_whole(path, _seal(image) + image)


def open_hdf5(path: Path, sealed: bool = True) -> h5py.File:
    """Raises `InputError` for a newer format and `DamagedError` for a broken file."""
    data = path.read_bytes()
    intact = data[:_SEAL_BYTES] == _seal(data[_SEAL_BYTES:])
    try:
        file = h5py.File(io.BytesIO(data), "r")
        version = int(file.attrs["format_version"])
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError) as error:
        raise DamagedError(f"{path} is damaged") from error
    if version > FORMAT_VERSION and (intact or version < 1000):
        raise InputError(
            f"{path} has format version {version}, and this hpc-pnps reads up to version "
            f"{FORMAT_VERSION}. Upgrade hpc-pnps, or choose another directory with -o."
        )
    if sealed and not intact:
        raise DamagedError(f"{path} is damaged")
    return file


def set_aside(path: Path, run: Path) -> str:
    """Move something damaged to where nothing reads it. Returns a line for the log."""
    target = run / "damaged" / f"{secrets.token_hex(3)}-{path.name}"
    with writing(target), suppress(FileNotFoundError):
        target.parent.mkdir(exist_ok=True)
        path.rename(target)
    return f"{path} is damaged. It was moved to {target}, and what it held is computed again."


def _seal(image: bytes) -> bytes:
    return f"hpc-pnps sha256 {hashlib.sha256(image).hexdigest()}\n".encode().ljust(_SEAL_BYTES)
