"""Pages in a real browser: they sort and filter, raise no error, and fetch nothing."""

import hashlib
import json
import os
import re
import shutil
import subprocess
from html import unescape
from pathlib import Path

import pytest

from gridkoop.report.document import Document, Table, Text
from gridkoop.report.page import as_html
from small_cases import SECTIONS, dyr, raw

HOSTILE = "<img src=x onerror=document.title=1>"
PROBE = """<script>
const box = [...document.querySelectorAll(".table")].find(box => box.querySelector("input"));
const column = k => [...box.querySelector("tbody").rows].map(row => row.cells[k].textContent);
const seen = {}, heading = box.querySelectorAll("th")[%d], filter = box.querySelector("input");
for (const key of ["rising", "falling"]) { heading.click(); seen[key] = column(heading.cellIndex); }
filter.value = "%s"; filter.dispatchEvent(new Event("input"));
Object.assign(seen, {kept: column(0), count: box.querySelector("output").textContent});
Object.assign(seen, {title: document.title});
seen.fetched = performance.getEntriesByType("resource").length;
document.body.textContent = JSON.stringify(seen);
</script>"""


def in_browser(page, column, wanted):
    """Sort the first long table by a column, twice, then filter it, and return what was seen."""
    if not (browser := shutil.which("chromium")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not installed.")
    Path("probe.html").write_text(page.replace("</body>", PROBE % (column, wanted) + "</body>"))
    flags = "headless no-sandbox disable-gpu disable-background-networking enable-logging=stderr"
    command = [
        browser,
        *(f"--{flag}" for flag in flags.split()),
        f"--user-data-dir={Path('p').absolute()}",
    ]
    done = subprocess.run(
        [*command, "--dump-dom", Path("probe.html").absolute().as_uri()],
        capture_output=True,
        text=True,
        timeout=90,
        check=True,
    )
    assert "CONSOLE" not in done.stderr
    return json.loads(unescape(re.search("<body>(.*)</body>", done.stdout, re.S)[1]))


def test_five_thousand_rows_sort_as_numbers_and_filter():
    rows = [[f"case {k}", "–" if k == 7 else f"{(k * 37) % 5000 - 100:.1f}°"] for k in range(5000)]
    page = as_html(Document("Many", [Text("Verdict."), Table("Rows", ["name", "angle"], rows)], {}))
    seen = in_browser(page, 1, "CASE 4999")
    values = sorted((row[1] for row in rows if row[1] != "–"), key=lambda cell: float(cell[:-1]))
    assert (seen["rising"], seen["falling"]) == ([*values, "–"], [*values[::-1], "–"])
    assert (seen["kept"], seen["count"]) == (["case 4999"], "1 of 5000 rows")


def test_the_page_of_check_has_its_verdict_its_provenance_and_users_text_as_text(cli):
    dyr()
    raw(bus=[SECTIONS["bus"][0], "2,'<b>MID</b>',230,1,1,1,1,1.0,0", SECTIONS["bus"][2]])
    rows = [f"{HOSTILE} {ms},2,2-3:A,{ms}" for ms in range(100, 700, 100)]
    Path("list.csv").write_text("\n".join(["name,bus,trip,clear_ms", *rows]))
    assert cli("check case.raw --contingencies list.csv --loads 63,37,0 -o page.html").status == 0
    page = Path("page.html").read_text()
    digests = [
        hashlib.sha256(Path(f).read_bytes()).hexdigest()
        for f in ("case.raw", "list.csv", "case.dyr")
    ]
    order = [
        "Not passed",
        "--loads 63,37,0",
        *digests,
        "Made by",
        "&lt;b&gt;MID&lt;/b&gt; 230 kV",
        "<figure>",
    ]
    assert [page.index(text) for text in order] == sorted(page.index(text) for text in order)
    seen = in_browser(page, 4, "600")
    assert seen["rising"] == [str(ms) for ms in range(100, 700, 100)]
    assert (seen["kept"], seen["fetched"]) == ([f"{HOSTILE} 600"], 0)
    assert seen["title"] == "Contingency check of case"
