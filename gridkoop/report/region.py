"""The report of regions of attraction."""

from functools import partial
from typing import Any

import numpy as np

from gridkoop.report import drawing
from gridkoop.report.document import Document, Picture, Text, notes
from gridkoop.stability.region import Region


def region_document(case: str, regions: dict[str, Region], stated: tuple[str, ...]) -> Document:
    true, learned = next(iter(regions.values())), regions.get("learned")
    agreement = learned and learned.agreement(true)
    text = f"{true.inside.mean():.1%} of {true.inside.size:,} starts return to the equilibrium."
    text += f" The learned model agrees on {agreement:.2%}." if agreement is not None else ""
    warnings = [warning for region in regions.values() for warning in region.warnings]
    caption = "Starts that return are shaded; the dashed line is the simulator's edge."
    blocks = [
        Text(text),
        Picture(caption, partial(_regions, regions), (4.5 * len(regions), 4)),
        *notes(stated),
        *notes(warnings, "warning", brief=False),
    ]
    data = {
        "case": case,
        "warnings": warnings,
        "states": true.states,
        "x": true.x,
        "y": true.y,
        "agreement": agreement,
        "notes": stated,
    }
    return Document(
        f"Region of attraction of {case}",
        blocks,
        data | {name: region.inside for name, region in regions.items()},
    )


def _regions(regions: dict[str, Region], figure: Any) -> None:
    true = next(iter(regions.values()))
    angular = [state.startswith("delta") for state in true.states]
    x, y = (
        np.degrees(own) if angle else own
        for own, angle in zip((true.x, true.y), angular, strict=True)
    )
    for axes, (name, region) in zip(
        figure.subplots(1, len(regions), sharey=True, squeeze=False)[0],
        regions.items(),
        strict=True,
    ):
        axes.contourf(x, y, region.inside, [0.5, 1.5], colors=[drawing.BLUE], alpha=0.35)
        axes.contour(x, y, true.inside, [0.5], colors="k", linestyles="--", linewidths=1)
        axes.plot(0, 0, "ko", markersize=4)
        axes.set(
            title=name,
            xlabel=f"Δ{drawing.short(region.states[0])}" + ", °" * angular[0],
            ylabel=f"Δ{drawing.short(region.states[1])}" + ", °" * angular[1],
        )
