"""Live streams on one core: decoding, the delay of the plants' filters, and memory over a day."""

import json
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

import gridkoop as gk
from gridkoop.cli.live import estimate_lines
from gridkoop.estimation.live import followed
from gridkoop_readers.c37118.client import Decoder
from gridkoop_readers.c37118.server import Server
from harness import HERE
from real_grids import raw
from tables import run_parts, table

sys.path.append(str(HERE.parent / "tests"))
from c37118_frames import configuration, data
from c37118_frames import frame as frame_of


def decoding():
    rows = []
    for pmus, form, each in ((1, 15, 1000), (100, 15, 1), (100, 0, 1), (100, 15, 60)):
        forms, decoder = [form] * pmus, Decoder()
        decoder.blocks(configuration(forms, phasors=8))
        chunk, start = data(forms, 0, phasors=8) * each, time.perf_counter()
        count = sum(len(decoder.blocks(chunk)[0][1][0]) for _ in range(100))
        kind = "polar floats" if form else "rectangular integers"
        rows.append([pmus, kind, each, 8 * pmus * count / (time.perf_counter() - start) / 1e6])
    table(
        "Decoding", ["PMUs of 8 phasors", "format", "frames at once", "million phasors a s"], rows
    )


def accuracy():
    model, rows = gk.load_case("ne39-detailed"), []
    run = gk.simulate(model, 10, 1 / 60, fault=gk.Fault(16, 3.0, 0.1))
    late, rotors = run.t > 3.25, [model.state_names[k] for k in model.angles]
    record = gk.read(gk.measure(model, run, noise=1e-3))
    frames = list(followed(model, [record]))
    live = gk.Trajectory([f.t for f in frames], [f.x for f in frames], frames[0].names)
    for name, found in (("live", live), ("whole file", gk.estimate(model, record))):
        error = found.columns(rotors)[-late.sum() :] - run.columns(rotors)[late]
        rows.append([name, np.sqrt(np.mean(error**2)), np.abs(error).max()])
    table("Rotor angles from 150 ms after a fault", ["filter", "rms, rad", "largest"], rows)


def delay():
    """From when a frame is due from a replay in another process, until its line of JSON is made."""
    model = gk.load_case(raw("wecc240"))
    run = gk.simulate(model, 30, 1 / 60, fault=gk.Fault(4001, 15.0, 0.05))
    plants = [model.machine_names[k] for k in range(100)]
    with tempfile.TemporaryDirectory() as folder:
        gk.measure(model, run, 1e-3, machines=plants).to_frame().to_csv(
            file := Path(folder, "a.csv")
        )
        list(followed(model, [gk.read(file).window(0, 2.1)]))  # the kernels are then loaded
        command = [sys.executable, "-m", "gridkoop", "replay", file, "--port", "0"]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
            address = next(word for word in server.stderr.readline().split() if "://" in word)
            with gk.stream(address, timeout=5) as stream:
                origins, done, put = [], [], stream._put
                stream._put = lambda t, *rest: (
                    origins.append(time.monotonic() - t[-1]),
                    put(t, *rest),
                )
                for line in estimate_lines(followed(model, stream), dict):
                    json.dumps(line)
                    done.append((line["t"], 1e3 * (time.monotonic() - line["t"])))
    t, ms = (np.array(done) - [0, 1e3 * min(origins)]).T
    row = [len(line["states"]), *np.percentile(ms[t > 12], [50, 99]), t[(ms > 50) & (t < 12)].max()]
    table(
        "100 plants at 60 frames a second",
        ["states", "median, ms", "99 %, ms", "caught up at, s"],
        [row],
    )


def day():
    """One plant at 30 frames a second and 0.02 Hz off nominal, through the codec and the filter."""
    model, random = gk.load_case("kundur-detailed"), np.random.default_rng(0)
    rest = gk.read(gk.measure(model, gk.simulate(model, 1), 0, machines=["1"]))
    rest = replace(rest, x=rest.x[:, :4], names=rest.names[:4], channels=rest.channels[:4])
    server, decoder = Server(rest.names, 30), Decoder()
    decoder.blocks(server.listener()(frame_of(4, b"\0\5"))[0][0])

    def blocks():
        for first in range(0, 30 * 86_400, 300):
            counts = first + np.arange(300)
            x = rest.x[0].view(complex) * np.exp(2j * np.pi * 0.02 * counts / 30)[:, None]
            x = x.view(float) + random.normal(0, 1e-3, (300, 4))
            sent = b"".join(map(server.frame, counts.tolist(), x))
            ((_, (t, x, *_)),) = decoder.blocks(sent)
            yield replace(rest, t=t, x=x)

    rows, lost = [], 0
    for k, frame in enumerate(followed(model, blocks())):
        lost += int(frame.lost[0])
        if k in (108_000, 1_296_000, 2_591_000):
            error = frame.x[0] - model.equilibrium[0] - 2 * np.pi * 0.02 * frame.t
            rows.append(
                [round(frame.t / 3600), resource.getrusage(0).ru_maxrss / 1024, lost, error]
            )
    table("A day", ["hours", "peak MB", "frames lost", "angle error, rad"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", gk.GridkoopWarning)
    run_parts(day, decoding, accuracy, delay)
