"""`help()` is the reference: every public name explains itself, and its example runs."""

import doctest
import inspect
import re

import pytest

import gridkoop as gk

METHODS = {
    "Model": "from_equations rhs jacobian eigenvalues spread without equations tunable tuned plot "
    "with_inputs state_space",
    "Trajectory": "columns window to_frame",
    "Dictionary": "from_expressions from_function from_lifting from_delays",
    "KoopmanModel": "predict modes spectrum eigenfunctions equations save score state_space",
    "KalmanFilter": "run reset step observability_rank",
}
PUBLIC = {name: getattr(gk, name) for name in gk.__all__}
PUBLIC |= {
    f"{owner}.{name}": getattr(PUBLIC[owner], name)
    for owner, names in METHODS.items()
    for name in names.split()
}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name):
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    failed, tried = doctest.DocTestRunner().run(test)
    assert tried > 1
    assert not failed


@pytest.mark.parametrize("name", [name for name in PUBLIC if inspect.isfunction(PUBLIC[name])])
def test_every_parameter_and_the_result_are_described(name):
    text, signature = inspect.getdoc(PUBLIC[name]), inspect.signature(PUBLIC[name])
    section = re.split(r"\n\w+\n---+\n", text.partition("Parameters\n----------\n")[2])[0]
    described = re.findall(r"\w+", " ".join(re.findall(r"^\S[^:\n]*", section, re.M)))
    assert set(described) == set(signature.parameters) - {"self"}
    assert ("Returns\n---" in text) == (signature.return_annotation not in (None, "None"))
