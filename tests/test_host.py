"""Plugins: how they are found, and how a faulty one is contained."""

import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest

import gridkoop as gk
from gridkoop.support.files import relative_path, write_atomically

GOOD = '''
    import gridkoop as gk

    def squares(model, power=2):
        """States and their powers."""
        terms = [*model.deviations, *(x**power for x in model.deviations)]
        return gk.Dictionary.from_expressions(model, terms)

    @gk.hookimpl
    def gridkoop_dictionaries():
        return {"squares": squares}
'''
HOOK = "import gridkoop as gk\n@gk.hookimpl\n"
FAULTS = {
    "import no_such_module": "failed to import: ModuleNotFoundError",
    "def broken(:": "failed to import: SyntaxError",
    "raise SystemExit(3)": "failed to import: SystemExit",
    "x = 1": "implements no hook",
    "def gridkoop_cases(): return {}": "without the @gridkoop.hookimpl decorator",
    HOOK + "def gridkoop_dictionary(): return {}": "Did you mean gridkoop_dictionaries?",
    HOOK + "def gridkoop_cases(model): return {}": "cannot be registered",
    HOOK + "def gridkoop_cases(): return [1]": "returned list from gridkoop_cases",
    HOOK + "def gridkoop_cases(): return 1 / 0": "failed in gridkoop_cases: ZeroDivisionError",
    HOOK + "def gridkoop_cases(): return {'a': 1}": "no factory",
    HOOK + "def gridkoop_cases(): return {'a:b': print}": "gives the name 'a:b'",
    HOOK + "def gridkoop_cases(): return {'smib': print}": "which plugin 'gridkoop_cases' keeps",
}


def test_list_gives_every_bundled_name_with_its_plugin_and_summary(cli):
    listed = cli("list --json").json
    expected = {
        "cases": {
            "smib",
            "ne39",
            "ne39-paper",
            "wscc9",
            "kundur",
            "kundur-detailed",
            "kundur-wind",
            "ne39-detailed",
        },
        "networks": {"raw", "matpower"},
        "machines": {"classical", "one-axis", "two-axis"},
        "dictionaries": {"lie", "lie-plants", "lie-paper", "linear", "poly", "rbf", "delay"},
        "estimators": {"edmd", "ridge", "tls", "generator", "hankel"},
        "readers": {"text", "psse", "pslf", "comtrade", "excel", "matlab", "npz", "parquet"}
        | {"pcap", "naspi"},
        "protocols": {"c37.118"},
    }
    for kind, names in expected.items():
        assert {entry["name"] for entry in listed[kind]} == names
        plugin = f"gridkoop_{kind}".replace("protocols", "readers")
        assert all(e["plugin"] == plugin and e["summary"] for e in listed[kind])


@pytest.mark.parametrize(("source", "message"), FAULTS.items())
def test_a_faulty_plugin_is_named_and_the_others_still_load(cli, source, message):
    Path("bad.py").write_text(source)
    Path("good.py").write_text(textwrap.dedent(GOOD))
    outcome = cli("list --json --plugin bad.py --plugin good.py")
    assert "Plugin 'bad.py'" in outcome.err
    assert message in outcome.err
    assert {"name": "squares", "plugin": "good.py", "summary": "States and their powers."} in (
        outcome.json["dictionaries"]
    )
    assert outcome.json["cases"][0]["plugin"] == "gridkoop_cases"


def test_a_plugin_file_takes_options_after_its_name(cli):
    Path("good.py").write_text(textwrap.dedent(GOOD))
    study = cli("--plugin good.py study smib --dictionary squares:power=3 --json").json
    assert {row["observables"] for row in study["predictions"]} == {4}


def test_registering_again_replaces_so_that_a_notebook_cell_can_run_twice(smib):
    for size in (1, 2):
        terms = smib.states[:size]
        gk.register(dictionaries={"mine": lambda m, t=terms: gk.Dictionary.from_expressions(m, t)})
        assert len(gk.dictionary("mine", smib)) == size


@pytest.mark.parametrize(
    ("factory", "message"),
    [(lambda model: 3, "returned int, not Dictionary"), (lambda model: {}["k"], "KeyError")],
)
def test_a_factory_that_fails_is_blamed_by_name(smib, factory, message):
    gk.register(name="theirs", dictionaries={"mine": factory})
    with pytest.raises(gk.GridkoopError, match=f"'mine' of plugin 'theirs'.*{message}"):
        gk.dictionary("mine", smib)


def test_an_estimator_plugin_is_held_to_its_shape(smib):
    gk.register(estimators={"small": lambda data: gk.Operator(np.eye(2))})
    with pytest.raises(gk.GridkoopError, match=r"'small'.*shape \(7, 7\)"):
        gk.fit(gk.sample(smib, 2), gk.dictionary("lie", smib), "small")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("study ne93", "Did you mean 'ne39'?"),
        ("study smib --dictionary lei", "Did you mean 'lie'?"),
        ("study smib --estimator edm", "Did you mean 'edmd'?"),
        ("study smib --dictionary poly:degre=3", "Did you mean 'degree'?"),
        ("study smib --dictionary poly:degree=high", "must be a number"),
        ("simulate wscc9 --machine twoaxis", "Did you mean 'two-axis'?"),
        ("list --plugin absent.py", "absent.py does not exist"),
    ],
)
def test_an_unknown_name_suggests_the_nearest(cli, command, message):
    assert message in cli(command).error


@pytest.mark.parametrize(
    ("command", "banned"),
    [
        ("--help", {"pandapower", "numba", "matplotlib", "sympy", "pandas"}),
        ("list", {"pandapower", "numba", "matplotlib", "sympy", "pandas"}),
        ("assess run.csv", {"pandapower", "matplotlib"}),
    ],
)
def test_light_commands_import_nothing_heavy(command, banned):
    t = np.arange(300) / 30
    np.savetxt("run.csv", np.column_stack([t, np.exp(-t / 5) * np.sin(6 * t)]), delimiter=",")
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "gridkoop", *command.split()],
        capture_output=True,
        text=True,
        check=True,
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & banned


def test_a_failed_write_leaves_the_old_file_and_no_draft(monkeypatch):
    def full(_descriptor):
        raise OSError(28, "No space left on device")

    Path("kept.txt").write_text("old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(gk.GridkoopError, match="No space left"):
        write_atomically("kept.txt", "new")
    files = [path for path in Path().iterdir() if path.is_file()]
    assert {path.name: path.read_text() for path in files} == {"kept.txt": "old"}


def test_threads_that_start_together_all_see_every_plugin():
    script = (
        "from concurrent.futures import ThreadPoolExecutor\n"
        "from gridkoop.support.registry import registry\n"
        "seen = ThreadPoolExecutor(8).map(lambda _: len(registry().entries['readers']), range(8))\n"
        "assert min(seen) >= 5"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    "call",
    [
        lambda m: gk.clearing_time(m, 1, horizn=3),
        lambda m: gk.screen(m, horizn=3),
        lambda m: gk.region_of_attraction(m, horizn=3),
    ],
)
def test_an_unknown_keyword_is_one_error_with_the_nearest_name(smib, call):
    with pytest.raises(gk.GridkoopError, match="Did you mean 'horizon'") as raised:
        call(smib)
    assert isinstance(raised.value, TypeError)


def test_running_out_of_memory_is_one_error(cli, smib, monkeypatch):
    def exhausted(*_, **__):
        raise MemoryError

    monkeypatch.setattr("gridkoop.compiled.stepping.flow", exhausted)
    with pytest.raises(gk.GridkoopError, match="ran out of memory"):
        gk.simulate(smib)
    monkeypatch.setattr("gridkoop.cli.models.deliver", exhausted)
    assert "ran out of memory" in cli("list").error


def test_a_base_on_another_drive_is_written_whole(monkeypatch):
    def across_drives(*_):
        raise ValueError("path is on mount 'D:', start on mount 'C:'")

    monkeypatch.setattr("os.path.relpath", across_drives)
    assert relative_path("case.toml", "elsewhere") == Path("case.toml").resolve().as_posix()
