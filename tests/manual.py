"""The fenced blocks of the README and the docs."""

import doctest
import re
import shlex
import shutil
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    """Return each block's language, the file that it stands for if any, and its text."""
    return re.findall(r"^```(\w+)(?: file=(\S+))?\n(.*?)^```$", page.read_text(), re.S | re.M)


def example(name):
    """Write the file of that name which the docs show, and return its path."""
    (text,) = [text for page in PAGES for _, file, text in blocks(page) if file == name]
    Path(name).write_text(text)
    return Path(name)


def run_page(page, cli):
    """Run the examples of a page in order, in the current folder.

    Each line of an `output` block must be part of what the commands before it printed.
    """
    names, printed = {}, ""
    shutil.copytree(ROOT / "examples", "examples")
    for language, file, text in blocks(page):
        if file:
            Path(file).write_text(text)
        elif language == "python":
            exec(text, names)  # noqa: S102
        elif language == "pycon":
            test = doctest.DocTestParser().get_doctest(text, names, page.name, None, 0)
            assert not doctest.DocTestRunner().run(test, clear_globs=False).failed
            names = test.globs
        elif language == "sh":
            printed = ""
            for command in re.findall(r"^gridkoop (.*)", text, re.M):
                outcome = cli(*map(Path, shlex.split(command, comments=True)))
                assert outcome.status == 0, outcome.err
                assert "Warning" not in outcome.err or command.startswith("assess")
                printed += " ".join(outcome.out.split())
        elif language == "output":
            for line in text.splitlines():
                assert " ".join(line.split()) in printed, f"{line!r} is not in {printed!r}"
