"""The fenced blocks of the README and the docs."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    """Return each block's language, the file that it stands for if any, and its text."""
    return re.findall(r"^```(\w+)(?: file=(\S+))?\n(.*?)^```$", page.read_text(), re.S | re.M)


def example(name):
    """Write the file of that name which the docs show, and return its path."""
    (text,) = [text for page in PAGES for _, file, text in blocks(page) if file == name]
    Path(name).write_text(text)
    return Path(name)
