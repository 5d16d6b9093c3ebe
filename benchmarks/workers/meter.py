"""Time and memory of one piece of work, in a process of its own."""

import ctypes
import gc
import json
import re
import sys
import time
from pathlib import Path

import numpy as np


def _megabytes(field):
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def measured(work, prepare=lambda: None, budget=4.0):
    """Return the result of `work`, and its first time, its best warm time and the memory it adds.

    `prepare` runs before each call, off the clock. Memory is read from Linux's own peak.
    """
    times = []
    while len(times) < 2 or (sum(times[1:]) < budget and len(times) < 200):
        result = None
        prepare()
        if len(times) == 1:
            peak = _megabytes("VmHWM")
            gc.collect()
            ctypes.CDLL(None).malloc_trim(0)
            Path("/proc/self/clear_refs").write_text("5")
            before = _megabytes("VmRSS")
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
        if len(times) == 2:
            added = _megabytes("VmHWM") - before
    peak = max(peak, _megabytes("VmHWM"))
    return result, {
        "first_s": times[0],
        "warm_s": min(times[1:]),
        "added_mb": added,
        "peak_mb": peak,
    }


def serve(tasks):
    """Run the task that the command line names, and write its figures as JSON."""
    name, folder, *arguments = sys.argv[1:]
    figures = tasks[name](Path(folder), *arguments)
    text = json.dumps(figures, default=lambda value: np.asarray(value).tolist())
    (Path(folder) / "figures.json").write_text(text)
