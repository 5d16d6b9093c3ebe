"""A document as one HTML page that needs no other file."""

import base64
import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from gridkoop import __version__
from gridkoop.report.document import Document, Picture

_STYLE = {
    "text.parse_math": False,  # users' names may hold dollar signs
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e8e8e8",
    "legend.frameon": False,
    "legend.fontsize": 8,
    "lines.linewidth": 1.3,
}


@contextmanager
def _styled() -> Iterator[None]:
    import matplotlib.style

    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a missing glyph is drawn as a box, and the tables have it
        yield


def _png(figure: Any) -> bytes:
    image = io.BytesIO()
    with _styled():
        figure.savefig(image, format="png", metadata={"Software": None})
    return image.getvalue()


def as_figure(pictures: Sequence[Picture], figure: Any = None, dpi: int = 100) -> Any:
    """Draw the pictures one below another, on a new figure unless one is given."""
    from matplotlib.figure import Figure

    widths, heights = zip(*(picture.size for picture in pictures), strict=True)
    with _styled():
        if figure is None:
            figure = Figure((max(widths), sum(heights)), dpi, layout="constrained")
            figure._repr_png_ = partial(_png, figure)  # so that a notebook needs no pyplot
        parts = (
            figure.subfigures(len(pictures), height_ratios=heights)
            if len(pictures) > 1
            else [figure]
        )
        for picture, part in zip(pictures, parts, strict=True):
            picture.draw(part)
    return figure


def as_png(picture: Picture, dpi: int = 130) -> bytes:
    return _png(as_figure([picture], dpi=dpi))


def as_html(document: Document, template: str = "page.html") -> str:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("gridkoop.report"),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["png"] = lambda picture: base64.b64encode(as_png(picture)).decode()
    return environment.get_template(template).render(document=document, version=__version__)
