"""Compile weak forms once, into a cache that survives kills and concurrent runs."""

from __future__ import annotations

import fcntl
import hashlib
import os
import platform
import shlex
import shutil
import sys
import sysconfig
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import basix
import ffcx.codegeneration.jit
import numpy as np
import ufl
from dolfinx.fem.forms import CompiledForm

from hpc_pnps.errors import SetupError

# Not -ffast-math, which would change the rounding of the whole process once loaded.
_FLAGS = "-O3 -g0 -fno-math-errno -fno-trapping-math -fno-signed-zeros -fassociative-math"
_FLAGS += " -ffp-contract=fast" + (" -march=native" if platform.machine() == "x86_64" else "")


def compile_forms[K](forms: Mapping[K, ufl.Form]) -> dict[K, CompiledForm]:
    """Load these forms from the cache, building them first if they are not there.

    Not collective. A folder gets its final name only when it is whole, so FFCx never meets
    the half-written files of a killed compiler.
    """
    flags, folder = _flags(), folder_of(forms)

    def load(directory: Path) -> dict[K, CompiledForm]:
        objects, module, _ = ffcx.codegeneration.jit.compile_forms(
            list(forms.values()), cache_dir=directory, cffi_extra_compile_args=flags, timeout=1
        )
        return {
            name: CompiledForm(form, compiled, module, "", np.float64)
            for (name, form), compiled in zip(forms.items(), objects, strict=True)
        }

    with suppress(OSError, ImportError):
        if folder.exists():
            return load(folder)
    try:
        with _exclusive(folder.with_suffix(".lock")):
            is_there = folder.name in os.listdir(folder.parent)  # `exists` may be cached
            with suppress(OSError, ImportError):
                if is_there:
                    return load(folder)
            _require_compiler()
            _clear_old_drafts(folder)
            draft = Path(tempfile.mkdtemp(prefix=f"{folder.name}-", dir=folder.parent))
            compiled = load(draft)
            for product in draft.glob("*.so"):
                with product.open("rb") as file:
                    os.fsync(file.fileno())
            with suppress(OSError):
                if is_there:  # but broken. Another node may have it loaded, so it is only moved
                    folder.rename(f"{draft}-broken")
            with suppress(OSError):  # where locks are local, another node may have won
                draft.rename(folder)
            shutil.rmtree(draft, ignore_errors=True)
            return compiled
    except SetupError:
        raise
    except Exception as error:
        raise SetupError(
            f"Cannot compile the weak forms in {folder.parent}: {error}. Check that the C compiler "
            "and Python's headers are installed, and set HPC_PNPS_CACHE to a writable folder."
        ) from error


def _clear_old_drafts(folder: Path) -> None:
    """A young one may be another node's, whose lock this node cannot see."""
    for draft in folder.parent.glob(f"{folder.name}-*"):
        with suppress(OSError):
            if time.time() - draft.stat().st_mtime > 86400:
                shutil.rmtree(draft)


def folder_of[K](forms: Mapping[K, ufl.Form]) -> Path:
    identity = [form.signature() for form in forms.values()] + _flags() + _toolchain()
    identity.append(str(sorted(ffcx.get_options().items())))
    return _cache() / hashlib.sha256(" ".join(identity).encode()).hexdigest()[:24]


def _flags() -> list[str]:
    return shlex.split(os.environ.get("HPC_PNPS_CFLAGS", _FLAGS))


def _cache() -> Path:
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return Path(os.environ.get("HPC_PNPS_CACHE") or home / "hpc-pnps").absolute()


@cache
def _toolchain() -> list[str]:
    """Code built for one processor or library version must not be loaded by another."""
    features = platform.machine()
    with suppress(OSError), open("/proc/cpuinfo") as info:
        features = next((line for line in info if line.startswith(("flags", "Features"))), features)
    return [features, sys.version, ffcx.__version__, basix.__version__, ufl.__version__]


@contextmanager
def _exclusive(path: Path) -> Iterator[None]:
    with suppress(FileExistsError):
        path.parent.mkdir(parents=True)
    with path.open("a") as file:
        with suppress(OSError):  # the lock only saves work
            fcntl.lockf(file, fcntl.LOCK_EX)
        yield


def _require_compiler() -> None:
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")[0]
    if shutil.which(compiler) is None:
        raise SetupError(
            f"The weak forms need a C compiler, and {compiler} was not found. Install one "
            "(Debian, Ubuntu: apt install gcc python3-dev; RHEL: dnf install gcc python3-devel), "
            "load its module, or set CC."
        )
