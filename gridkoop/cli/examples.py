"""The command that hands out the manual's examples, which are installed with the package."""

from importlib import resources
from pathlib import Path
from typing import Annotated

from typer import Argument

from gridkoop.cli.terminal import tell
from gridkoop.support.errors import GridkoopError
from gridkoop.support.files import write_atomically


def write_examples(
    folder: Annotated[Path, Argument(metavar="FOLDER", help="Where to write.")] = Path("examples"),
) -> None:
    """Write the manual's example files and notebooks into a folder."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise GridkoopError(f"Cannot make the folder {folder}: {error.strerror}.") from None
    files = (file for file in resources.files("gridkoop_examples").iterdir() if file.is_file())
    for file in sorted(files, key=lambda file: file.name):
        if (target := folder / file.name).exists():
            tell(f"Kept {target}, which is there already")
        else:
            write_atomically(target, file.read_bytes())
            tell(f"Wrote {target}")
