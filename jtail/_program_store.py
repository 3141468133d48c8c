"""Compiled programs, kept on disk from one process to the next.

JAX's own cache finds a program only after tracing it, which takes nearly as long as compiling. Here
a program is found by its name and the types of its arguments. That is sound only if all the code
behind it is known, so the key holds a hash of jtail's source, and users' code is never stored.
"""

import contextlib
import functools
import hashlib
import math
import os
import pickle
import platform
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import scipy

from jtail import _IMPORTED_AT, __version__
from jtail._files import write_whole

_MEGABYTES = 256.0  # the size limit, unless JTAIL_CACHE_MB gives another
_SUFFIX = ".kernel"
_SETTINGS = re.compile("prng|threefry|random|precision|optimiz|x64|dtype")  # of JAX, that matter


@functools.cache
def _sources() -> list[Path]:
    files = Path(__file__).parent.rglob("*.py*")
    return sorted(path for path in files if path.parent.name != "__pycache__")


def _source_is_running() -> bool:
    """A file that was edited or upgraded since the import may not be what this process runs."""
    try:
        edits = [path.stat().st_mtime for path in _sources()]
    except OSError:
        return False
    return bool(edits) and not any(_IMPORTED_AT < edit <= time.time() for edit in edits)


def cache_folder() -> Path | None:
    """JTAIL_CACHE_DIR, or else the user's cache folder. An empty value turns the store off."""
    given = os.environ.get("JTAIL_CACHE_DIR")
    if given == "":
        return None
    try:
        path = Path(
            given or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jtail")
        )
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = path.stat()
    except (OSError, RuntimeError):
        return None  # only speed is lost
    # It holds code that will be run, so no one else may write there.
    shared = hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022)
    return None if shared else path


def on_one_cpu() -> bool:
    """The store serves no other devices."""
    return jax.default_backend() == "cpu" and jax.device_count() == 1


def stored_program(name: str, compile_it: Callable[[], Any]) -> Any:
    """The program of this name from the store; or else `compile_it()`, which is then stored."""
    folder = cache_folder()
    if folder is None or not on_one_cpu() or not _source_is_running():
        return compile_it()
    from jax.experimental import serialize_executable

    settings = sorted(item for item in jax.config.values.items() if _SETTINGS.search(item[0]))
    key = f"{_surroundings()} {os.environ.get('XLA_FLAGS')} {settings} {name}"
    path = folder / (hashlib.sha256(key.encode()).hexdigest() + _SUFFIX)
    # Whatever is wrong with a file or a folder, compiling still gives the right program.
    with contextlib.suppress(Exception):
        content = path.read_bytes()
        if content[:32] == hashlib.sha256(content[32:]).digest():
            if b"lapack" in content:
                _load_lapack()
            with contextlib.suppress(OSError):
                path.touch()  # so that it counts as recently used
            return serialize_executable.deserialize_and_load(*pickle.loads(content[32:]))
    program = compile_it()
    with contextlib.suppress(Exception):
        content = pickle.dumps(serialize_executable.serialize(program))
        write_whole(path, hashlib.sha256(content).digest() + content)
        _prune(folder)
    return program


def _prune(folder: Path) -> None:
    """Remove the programs that were used longest ago, down to the size limit."""
    try:
        limit = float(os.environ.get("JTAIL_CACHE_MB", _MEGABYTES))
    except ValueError:
        limit = _MEGABYTES
    files = []
    for path in folder.glob("?" * 64 + _SUFFIX):
        with contextlib.suppress(OSError):  # another process may have removed it
            files.append((path.stat(), path))
    room = 2**20 * (_MEGABYTES if math.isnan(limit) else limit)
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime_ns):
        room -= status.st_size
        if room < 0:
            path.unlink(missing_ok=True)


@functools.cache
def _surroundings() -> str:
    """All else that a program depends on. Machines that share a home folder differ in processor."""
    import numpyro

    processor = platform.node()
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        processor = str(re.findall(r"^(?:flags|Features).*", file.read(8000), re.M)[:1])
    versions = [library.__version__ for library in (jax, jaxlib, numpyro, np, scipy)]
    source = hashlib.sha256(b"".join(path.read_bytes() for path in _sources())).hexdigest()
    return f"{__version__} {source} {versions} {platform.python_version()} {processor}"


@functools.cache
def _load_lapack() -> None:
    """JAX links it when it lowers a first use, which a stored program skips."""
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32"))
