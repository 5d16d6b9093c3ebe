"""Each measurement in a process of its own, and each peer in an environment of its own."""

import json
import os
import subprocess
import sys
import venv
from pathlib import Path

HERE = Path(__file__).parent
PEERS = {
    "main": ["andes==2.0.0", "kooplearn==2.0.3", "pydmd==2025.8.1", "pykoop==2.0.1", "tops==0.3.0"],
    "datafold": ["datafold==2.0.2"],
    "qbee": ["qbee==0.8.2"],
}
disagreements = []


def python_for(tool):
    if tool == "gridkoop":
        return sys.executable
    name = tool if tool in PEERS else "main"
    folder = HERE.parent / ".benchmarks" / name
    if not (folder / "ready").exists():
        print(f"Installing {' '.join(PEERS[name])}", file=sys.stderr)
        venv.create(folder, with_pip=True)
        subprocess.run(
            [folder / "bin/python", "-m", "pip", "install", "-qq", *PEERS[name]], check=True
        )
        (folder / "ready").touch()
    return folder / "bin/python"


def run(folder, tool, worker, task, *arguments, limit=900):
    """Return a worker's figures, or None if it ran out of time."""
    print(f"{tool}: {worker} {task} {' '.join(map(str, arguments))}", file=sys.stderr)
    command = [
        python_for(tool),
        HERE / "workers" / f"{worker}.py",
        task,
        folder,
        *map(str, arguments),
    ]
    settings = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
    settings["GRIDKOOP_CACHE"] = "off"
    try:
        done = subprocess.run(
            command,
            env=os.environ | settings,
            cwd=folder,
            timeout=limit,
            capture_output=True,
            text=True,
        )
    except subprocess.TimeoutExpired:
        return None
    if done.returncode:
        sys.exit(f"{tool} failed:\n{done.stderr[-3000:]}")
    return json.loads((folder / "figures.json").read_text())


def agree(what, holds):
    if not holds:
        disagreements.append(what)
    return "yes" if holds else "NO"


def timing(figures, ours):
    return [
        figures["first_s"],
        figures["warm_s"],
        figures["warm_s"] / ours["warm_s"],
        figures.get("added_mb"),
    ]


TIMING = ["first call, s", "warm, s", "ratio", "added MB"]
