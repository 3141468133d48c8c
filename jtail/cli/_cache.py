"""JAX's persistent compilation cache, which spares later runs most of their start-up."""

import os
import warnings
from pathlib import Path


def use_cache() -> None:
    """In JTAIL_CACHE_DIR, or else the user's cache folder. An empty value turns it off."""
    import jax

    folder = os.environ.get("JTAIL_CACHE_DIR")
    if folder == "" or os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        return
    try:
        path = Path(
            folder or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jtail")
        )
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return  # only speed is lost
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
