"""Draw the manual's pictures anew, by running the pages that show them."""

import base64
import contextlib
import re
import runpy
import tempfile
from pathlib import Path
from types import SimpleNamespace

from gridkoop.cli import main

DOCS = Path(__file__).resolve().parent
run_page = runpy.run_path(str(DOCS.parent / "tests/manual.py"))["run_page"]

#: For each page, the report that its examples write, and which picture of it to take.
PICTURES = {
    "tutorial-screening": ("check.html", 0),
    "tutorial-pmu": ("validate.html", 0),
    "tutorial-plugin": ("study-smib.html", 0),
    "oscillations": ("source.html", 1),
}


def command(*words):
    try:
        main([str(word) for word in words])
    except SystemExit as stop:
        return SimpleNamespace(status=stop.code, err="")


for page, (report, number) in PICTURES.items():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        run_page(DOCS / f"{page}.md", command)
        found = re.findall('base64,([^"]+)', Path(report).read_text("utf-8"))
        (DOCS / f"{page}.png").write_bytes(base64.b64decode(found[number]))
