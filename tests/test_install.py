"""What pip installs works from another folder. Dependencies are borrowed, to need no network."""

import json
import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import pytest

from manual import ROOT

SOURCES = ("gridkoop", "plugins", "cases", "examples", "pyproject.toml", "README.md", ".gitignore")


def run(*command):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture
def pip():
    """Run pip in a new environment, which sees this one's libraries but not the checkout."""
    venv.create("env")
    site = run("env/bin/python", "-c", "import sysconfig; print(sysconfig.get_path('purelib'))")
    for library in Path(sysconfig.get_path("purelib")).iterdir():
        if "gridkoop" not in library.name and library.name != "__pycache__":
            Path(site.strip(), library.name).symlink_to(library)
    offline = ["--no-deps", "--no-index", "--no-build-isolation", "--quiet"]
    return lambda verb, *rest: run("env/bin/python", "-m", "pip", verb, *offline, *rest)


@pytest.fixture
def source():
    Path("source").mkdir()
    for name in SOURCES:
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, f"source/{name}", ignore=shutil.ignore_patterns("__py*"))
        else:
            shutil.copy(ROOT / name, "source")
    return Path("source").resolve()


pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it links libraries symbolically")


def test_a_git_url_and_the_wheel_install_alike_and_run_the_main_job_with_a_plugin(pip, source):
    git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "All"]):
        run(*git, *step)
    pip("wheel", source, "--wheel-dir", "dist")
    pip("install", "--no-compile", f"git+{source.as_uri()}", source / "plugins/example")
    shutil.rmtree(source)
    site = Path(run("env/bin/python", "-c", "import gridkoop; print(gridkoop.__file__)")).parents[1]
    assert "env" in site.parts
    with zipfile.ZipFile(*Path("dist").glob("*.whl")) as wheel:
        for name in (name for name in wheel.namelist() if not name.endswith("RECORD")):
            assert (site / name).read_bytes() == wheel.read(name)
    run("env/bin/gridkoop", "examples")
    for file in filter(Path.is_file, (ROOT / "examples").iterdir()):
        assert Path("examples", file.name).read_bytes() == file.read_bytes()
    listed = json.loads(run("env/bin/gridkoop", "list", "--json"))["dictionaries"]
    assert (listed[-1]["name"], listed[-1]["plugin"]) == ("harmonics", "gridkoop_harmonics")
    choice = ["--dictionary", "lie", "--dictionary", "harmonics:order=1"]
    rows = json.loads(run("env/bin/gridkoop", "study", "ne39", "--json", *choice))["predictions"]
    assert rows[0]["max_angle_error_rad"] < 0.02
    assert (rows[-1]["dictionary"], rows[-1]["observables"]) == ("harmonics:order=1", 41)
    assert Path("study-ne39.html").stat().st_size > 100_000
