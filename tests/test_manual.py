"""The manual's examples run, and its reference is complete."""

import json
import re
import warnings

import pytest
import typer

import gridkoop as gk
from gridkoop.cli import app
from manual import PAGES, ROOT, blocks, run_page

RUNNABLE = [page for page in PAGES if {"sh", "python", "pycon"} & {b[0] for b in blocks(page)}]


@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.name)
def test_the_examples_of_a_page_run_in_order(page, cli):
    run_page(page, cli)


@pytest.mark.parametrize("file", sorted(ROOT.glob("examples/*.ipynb")), ids=lambda file: file.name)
def test_a_notebook_runs_and_is_stored_without_output(file, monkeypatch):
    monkeypatch.chdir(file.parent)
    names = {}
    for cell in json.loads(file.read_text())["cells"]:
        assert not cell.get("outputs")
        with warnings.catch_warnings(action="ignore", category=gk.GridkoopWarning):
            exec("".join(cell["source"]) * (cell["cell_type"] == "code"), names)  # noqa: S102


def test_every_public_name_loads_and_is_documented():
    text = (ROOT / "docs/api.md").read_text()
    for name in gk.__all__:
        assert callable(getattr(gk, name))
        assert f"`{name}" in text


def test_every_command_and_flag_is_documented_and_no_other():
    text, commands = (ROOT / "docs/cli.md").read_text(), typer.main.get_command(app).commands
    flags = {f for c in commands.values() for p in c.params for f in (*p.opts, *p.secondary_opts)}
    assert set(re.findall(r"--\w[\w-]*", text)) - {"--help"} == {f for f in flags if "--" in f}
    assert all(f"| `{name}" in text for name in commands)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text()):
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]
