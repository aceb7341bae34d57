"""How many cores there are to work with. No result may depend on it."""

import os


def core_count() -> int:
    """Those that this process may use, as `taskset` or a container's set of processors limits them."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
