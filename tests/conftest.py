import contextlib
import functools
import gc
import json
import os
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import gridkoop as gk
from gridkoop.cli import main
from gridkoop.support.registry import registry
from oracles import lattice

SHARED = Path(__file__).parents[2] / "shared"

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=int(os.environ.get("EXAMPLES", 40)),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
gc.set_threshold(100_000)  # with these libraries loaded, full collections are a sixth of the time


def _shared(name):
    if not (SHARED / name).is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"../shared/{name} is absent")
    return SHARED / name


@pytest.fixture(scope="session")
def reference():
    """The folder of results from ANDES 2.0.0."""
    return _shared("reference")


@pytest.fixture(scope="session")
def recordings():
    """The folder of other people's files."""
    return _shared("recordings")


@pytest.fixture(scope="session")
def psse():
    """The folder of raw and dyr files, with other programs' results."""
    return _shared("psse")


@pytest.fixture(scope="session")
def pmu():
    """The folder of terminal records, from ANDES and from the field."""
    return _shared("pmu")


@pytest.fixture(scope="session")
def streams():
    return _shared("streams")


@pytest.fixture(scope="session")
def faults():
    return _shared("faults")


@pytest.fixture(scope="session")
def case():
    return functools.cache(gk.load_case)


@pytest.fixture(scope="session")
def smib(case):
    return case("smib")


@pytest.fixture(scope="session")
def wscc9(case):
    return case("wscc9")


@pytest.fixture(scope="session")
def ne39(case):
    return case("ne39")


@pytest.fixture(scope="session")
def smib_koopman(smib):
    return gk.fit(lattice(smib), gk.dictionary("lie", smib))


@pytest.fixture(scope="session")
def ne39_lie(ne39):
    return gk.dictionary("lie", ne39)


@pytest.fixture(scope="session")
def ne39_koopman(ne39, ne39_lie):
    return gk.fit(gk.sample(ne39), ne39_lie)


@pytest.fixture(scope="session", autouse=True)
def _solved_cases(tmp_path_factory):
    home = tmp_path_factory.mktemp("cache")
    (home / "gridkoop/cases").mkdir(parents=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(home))
        yield home / "gridkoop/cases"


@pytest.fixture(autouse=True)
def _isolated(tmp_path, monkeypatch, _solved_cases):
    """Give each test a folder and journals of its own, and forget the plugins that it registers."""
    (tmp_path / ".cache/gridkoop").mkdir(parents=True)
    with contextlib.suppress(OSError):  # without links, each test solves its own cases
        (tmp_path / ".cache/gridkoop/cases").symlink_to(_solved_cases)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / ".cache"))
    registry()
    monkeypatch.setattr("gridkoop.support.registry._registry", _bundled())


def _bundled():
    fresh = type(registry())()
    for point in _points():
        fresh.load(point.name, point.load)
    return fresh


@functools.cache
def _points():
    from importlib.metadata import distribution

    return distribution("gridkoop").entry_points.select(group="gridkoop")


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=pytest.fail)

    @property
    def error(self):
        """The one message of a refusal."""
        (message,) = [line for line in self.err.splitlines() if line.startswith("Error: ")]
        assert self.status == 2
        return message


@pytest.fixture
def cli(capsys):
    """Run a command: text is split at spaces, and paths are passed whole."""

    def run(*parts):
        words = [w for p in parts for w in (p.split() if isinstance(p, str) else [str(p)])]
        with pytest.raises(SystemExit) as stop:
            main(words)
        return Outcome(stop.value.code, *capsys.readouterr())

    return run
