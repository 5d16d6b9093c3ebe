"""The spectrum and the spectrogram of an assessed record."""

from typing import Any

import numpy as np

from gridkoop.assessment.assess import Assessment
from gridkoop.report import drawing
from gridkoop.support.arrays import FloatArray
from gridkoop.system.trajectory import Trajectory

LEAST_SAMPLES = 64
_COLOURS = {
    "quiet": "#d9d9d9",
    "ambient": "#74b87a",
    "ringdown": drawing.BLUE,
    "sustained": drawing.RED,
}
_TOP_HZ, _MOST_COLUMNS, _DECADES = 5.0, 400, 5


def _bridged(record: Trajectory) -> FloatArray:
    known = np.isfinite(record.x).all(axis=1)
    return np.array(
        [
            np.interp(record.t, record.t[known], record.x[known, k])
            for k in drawing.largest(record.x)
        ]
    )


def spectra(result: Assessment, figure: Any) -> None:
    from scipy import signal

    assert result.record is not None
    t, x = result.record.t, _bridged(result.record)
    rate, modes = 1 / (t[1] - t[0]), result.modes
    top = min(rate / 2, max(_TOP_HZ, 1.2 * np.max(modes.frequency_hz.to_numpy(), initial=0)))
    axes = figure.subplot_mosaic("s.\ngp", width_ratios=(3, 1), height_ratios=(1, 14))
    length = int(np.clip(3 * np.sqrt(len(t) * rate / 4), 16, len(t) // 4))
    step = max(length // 8, len(t) // _MOST_COLUMNS)
    hz, times, power = signal.spectrogram(
        x, rate, "hann", length, max(length - step, 0), 2 * length, "linear"
    )
    shown = (hz > 0) & (hz <= top)
    levels = np.log10(power.sum(axis=0)[shown] + 1e-300)
    axes["g"].pcolormesh(
        t[0] + times,
        hz[shown],
        levels,
        vmin=max(levels.max() - _DECADES, np.quantile(levels, 0.05)),
        cmap="magma",
        rasterized=True,
    )
    axes["g"].set(xlabel="time, s", ylabel="frequency, Hz", xlim=t[[0, -1]], ylim=(0, top))
    axes["g"].grid(visible=False)
    hz, power = signal.welch(x, rate, ("tukey", 0.25), min(len(t), 8 * length), detrend="linear")
    shown = (hz > 0) & (hz <= top)
    axes["p"].plot(
        10 * np.log10(power.sum(axis=0)[shown] + 1e-300), hz[shown], color="k", linewidth=0.8
    )
    axes["p"].set(xlabel="power density, dB", ylim=(0, top), yticklabels=[])
    for mode in modes.itertuples():
        colour = _COLOURS["sustained" if mode.kind == "forced" else mode.kind]
        axes["p"].axhline(mode.frequency_hz, color=colour, linewidth=0.9, linestyle="--")
    for kind, own in result.stretches.groupby("kind", sort=False):
        spans = list(zip(own.start_s, own.end_s - own.start_s, strict=True))
        axes["s"].broken_barh(spans, (0, 1), color=_COLOURS[kind], label=kind)
    axes["s"].set(xlim=t[[0, -1]], ylim=(0, 1))
    axes["s"].set_axis_off()
    figure.legend(loc="outside upper left", ncols=4, frameon=False)
