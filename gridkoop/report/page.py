"""A document as one HTML page that needs no other file."""

import base64
import io
import warnings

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


def as_png(picture: Picture, dpi: int = 130) -> bytes:
    import matplotlib.style
    from matplotlib.figure import Figure

    image = io.BytesIO()
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a missing glyph is drawn as a box, and the tables have it
        figure = Figure(picture.size, dpi, layout="constrained")
        picture.draw(figure)
        figure.savefig(image, format="png", metadata={"Software": None})
    return image.getvalue()


def as_html(document: Document) -> str:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("gridkoop.report"),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["png"] = lambda picture: base64.b64encode(as_png(picture)).decode()
    return environment.get_template("page.html").render(document=document, version=__version__)
