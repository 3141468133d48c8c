"""Settings of JAX that shorten the wait, and that only a process of our own may change."""

import os
import warnings
from argparse import Namespace


def use_cache(options: Namespace) -> None:
    """Keep compiled programs between runs. This imports JAX, so call it after reading the input.

    jtail's own store serves one CPU device; elsewhere, JAX's cache takes its place.
    """
    if not options.alone:
        return
    import jax

    from jtail._program_store import cache_folder, on_one_cpu

    jax.config.update("jax_traceback_in_locations_limit", 0)
    if on_one_cpu() or os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        return
    if folder := cache_folder():
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
