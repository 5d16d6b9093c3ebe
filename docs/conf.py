"""The manual as a site that needs no network. `make docs` builds it."""

from pathlib import Path

import typer
from docutils import nodes
from latex2mathml.converter import convert
from pygments.lexers.special import TextLexer

import gridkoop as gk
from gridkoop.cli import app as command_line

project, release = "gridkoop", gk.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
html_theme, html_math_renderer, html_show_copyright = "furo", "mathml", False
autodoc_typehints = "none"


def _mathml(display):
    def visit(writer, node):
        writer.body.append(convert(node.astext(), display=display))
        raise nodes.SkipNode

    return visit, None


def _write_reference():
    folder = Path(__file__).with_name("generated")
    folder.mkdir(exist_ok=True)
    lines = ["Functions and classes", "=" * 21, ""]
    for name in gk.__all__:
        kind = "class" if isinstance(getattr(gk, name), type) else "function"
        lines += [f".. auto{kind}:: gridkoop.{name}", ""]
    (folder / "python.rst").write_text("\n".join(lines), "utf-8")
    lines = ["# Commands and their options"]
    for name, command in typer.main.get_command(command_line).commands.items():
        context = typer.Context(command, info_name=f"gridkoop {name}", terminal_width=88)
        lines += [f"## gridkoop {name}", f"```text\n{command.get_help(context)}\n```"]
    (folder / "commands.md").write_text("\n\n".join(lines), "utf-8")


def setup(app):
    app.add_html_math_renderer("mathml", _mathml("inline"), _mathml("block"))
    app.add_lexer("csv", TextLexer)
    _write_reference()
