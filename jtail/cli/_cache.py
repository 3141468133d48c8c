"""Starting fast: compiled programs are kept between runs, and small jobs are compiled lightly."""

import contextlib
import hashlib
import os
import platform
import re
import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jtail._files import write_whole


def use_cache(options: Namespace, small: bool = False) -> None:
    """Only in a process of its own. Optimising a `small` job's code takes longer than it saves."""
    if not options.alone:
        return
    import jax

    from jtail._kernels import Kernel, known_options

    jax.config.update("jax_traceback_in_locations_limit", 0)
    if os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        return
    folder = _folder()
    if jax.default_backend() == "cpu" and jax.device_count() == 1:
        light = known_options(xla_backend_optimization_level=0) if small else {}
        light = light and light | known_options(xla_cpu_use_fusion_emitters=False)
        Kernel.store = _Programs(folder, light)
    elif folder:
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _folder() -> Path | None:
    """JTAIL_CACHE_DIR, or else the user's cache folder. An empty value turns the cache off."""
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


class _Programs:
    """Unlike JAX's own cache, this is keyed before tracing, which takes as long as compiling."""

    def __init__(self, folder: Path | None, options: dict[str, Any]) -> None:
        import jax
        import jaxlib
        import numpyro

        self.folder, self.options = folder, options
        sources = sorted(Path(__file__).parents[1].rglob("*.py"))
        stamps = [(status.st_size, status.st_mtime_ns) for status in map(os.stat, sources)]
        flags = sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "JAX_")))
        versions = (
            jax.__version__,
            jaxlib.__version__,
            numpyro.__version__,
            platform.python_version(),
        )
        self.context = f"{stamps} {flags} {versions} {_processor()} {options}"

    def program(self, name: str, lower: Callable[[], Any]) -> Callable[..., Any]:
        if self.folder is None or " at 0x" in name:  # an address names nothing in another process
            return lower().compile(self.options)
        import pickle

        from jax.experimental import serialize_executable

        path = self.folder / f"{hashlib.sha256((self.context + name).encode()).hexdigest()}.kernel"
        with contextlib.suppress(OSError):
            content = path.read_bytes()
            if content[:32] == hashlib.sha256(content[32:]).digest():
                if b"lapack" in content:
                    _load_lapack()
                return serialize_executable.deserialize_and_load(*pickle.loads(content[32:]))
        compiled = lower().compile(self.options)
        with contextlib.suppress(OSError, ValueError, TypeError, pickle.PicklingError):
            content = pickle.dumps(serialize_executable.serialize(compiled))
            write_whole(path, hashlib.sha256(content).digest() + content)
        return compiled


def _load_lapack() -> None:
    """JAX links it when it lowers a first use, which a stored program skips."""
    import jax

    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32"))


def _processor() -> str:
    """A home folder may be shared by machines with different instruction sets."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        return str(re.findall(r"^(?:flags|Features).*", file.read(8000), re.M)[:1])
    return platform.node()
