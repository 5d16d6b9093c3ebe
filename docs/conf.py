"""The manual as a site that needs no network. `make docs` builds it."""

import inspect
import re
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
smartquotes = False  # which would make a quotation mark of the two primes in a reactance
html_static_path, html_css_files = ["static"], ["manual.css"]
autodoc_typehints, default_role = "none", "code"
# These keep several names that share one description together, as the docstrings have them.
napoleon_use_param, napoleon_use_rtype = False, False
napoleon_custom_sections = [("Attributes", "params_style")]
#: What introduces a name in api.md: the first cell of a table's row, or "A `Model` has".
_FIRST_CELL = re.compile(r"^(?:\| `.*?` \||A `\w+` has)", re.M)


def _mathml(display):
    def visit(writer, node):
        writer.body.append(convert(node.astext(), display=display))
        raise nodes.SkipNode

    return visit, None


def _python_reference(docs):
    """Yield the lines on each public name, in the order and under the headings of api.md."""
    yield from ("Functions and classes", "=" * 21, "")
    opening, *sections = (docs / "api.md").read_text("utf-8").split("\n## ")
    sections[-1] += (docs / "writing-devices.md").read_text("utf-8")
    left = list(gk.__all__)
    for section in sections:
        title = section.partition("\n")[0]
        yield from (title, "-" * len(title), "")
        public = set(re.findall(r"[`.](\w+)", opening + section))
        for name in re.findall(r"`(\w+)", " ".join(_FIRST_CELL.findall(section))):
            if name in left:
                left.remove(name)
                yield from _entry(name, public)
    yield from ("Errors", "------", "")
    for name in left:
        yield from _entry(name, ())


def _entry(name, public):
    if isinstance(own := getattr(gk, name), type):
        documented = [m for m in dir(own) if m in public and _has_docstring(getattr(own, m))]
        built_by_users = "Parameters\n" in inspect.getdoc(own)
        yield f".. autoclass:: gridkoop.{name}" + ("" if built_by_users else "()")
        yield from [f"   :members: {', '.join(documented)}"] * bool(documented)
    else:
        yield f".. autofunction:: gridkoop.{name}"
    yield ""


def _has_docstring(member):
    return hasattr(member, "__get__") and bool(inspect.getdoc(member))


def _write_reference():
    folder = Path(__file__).with_name("generated")
    folder.mkdir(exist_ok=True)
    lines = _python_reference(folder.parent)
    (folder / "python.rst").write_text("\n".join(lines), "utf-8")
    lines = ["# Commands and their options"]
    for name, command in typer.main.get_command(command_line).commands.items():
        context = typer.Context(command, info_name=f"gridkoop {name}", terminal_width=88)
        lines += [f"## gridkoop {name}", f"```text\n{command.get_help(context)}\n```"]
    (folder / "commands.md").write_text("\n\n".join(lines), "utf-8")


def _caption_files(_app, _page, source):
    """Show the name of the file that a block stands for."""
    captioned = r"```{code-block} \1\n:caption: \2\n"
    source[0] = re.sub(r"^```(\w+) file=(\S+)$", captioned, source[0], flags=re.M)


def setup(app):
    app.connect("source-read", _caption_files)
    app.add_html_math_renderer("mathml", _mathml("inline"), _mathml("block"))
    for language in ("csv", "output"):
        app.add_lexer(language, TextLexer)
    _write_reference()
