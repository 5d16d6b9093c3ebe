"""Draw the manual's pictures anew, by running the pages that show them."""

import base64
import contextlib
import io
import re
import runpy
import tempfile
from pathlib import Path
from types import SimpleNamespace

from PIL import Image

from gridkoop.cli import main

DOCS = Path(__file__).resolve().parent
run_page = runpy.run_path(str(DOCS.parent / "tests/manual.py"))["run_page"]

#: For each page, its pictures: the report that its examples write, and a part of the caption.
PICTURES = {
    "../README": {"study-ne39": ("study-ne39.html", "Swing curves")},
    "tutorial-screening": {
        "screening": ("screen.html", "The shortest"),
        "check": ("check.html", "loss of 28-29"),
    },
    "tutorial-pmu": {"validation": ("validate.html", "Machine 2 in fault.csv")},
    "tutorial-plugin": {"own-dictionary": ("study-smib.html", "Phase portrait")},
    "tutorial-case": {"study-wscc9": ("study-wscc9.html", "Swing curves")},
    "tutorial-data": {"assessment": ("run.html", "their reconstruction")},
    "correction": {"correction": ("new.html", "The learned paths")},
    "equations": {"equations": ("study-neuron.html", "Swing curves")},
    "oscillations": {"oscillations": ("source.html", "energy that has left")},
}


def command(*words):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        try:
            main([str(word) for word in words])
        except SystemExit as stop:
            return SimpleNamespace(status=stop.code, out=printed.getvalue(), err="")


for page, pictures in PICTURES.items():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        run_page(DOCS / f"{page}.md", command)
        for name, (report, caption) in pictures.items():
            figures = re.findall("<figure.*?</figure>", Path(report).read_text("utf-8"), re.S)
            figure = next(figure for figure in figures if caption in figure)
            data = base64.b64decode(re.search('base64,([^"]+)', figure)[1])
            small = Image.open(io.BytesIO(data)).convert("RGB").quantize(method=Image.MAXCOVERAGE)
            small.save(DOCS / "pictures" / f"{name}.png", optimize=True)
