"""What editors, notebooks and type checkers can read of the public API."""

import inspect
import re
import typing

import pandas as pd
import pytest
from matplotlib.figure import Figure
from mypy import api

import cec_jax
import jabc
from jabc import study


def _public(package):
    for name in package.__all__:
        export = getattr(package, name)
        if callable(export):
            yield export
        if isinstance(export, type):
            for attribute, member in vars(export).items():
                member = getattr(member, "fget", getattr(member, "func", member))
                if callable(member) and (attribute == "__call__" or attribute[0] != "_"):
                    yield member


def _each(*packages):
    exports = [export for package in packages for export in _public(package)]
    return pytest.mark.parametrize("export", exports, ids=lambda export: export.__qualname__)


@_each(jabc, study, cec_jax)
def test_a_docstring_has_every_argument_and_the_result(export):
    text = inspect.getdoc(export)
    entries = re.findall(r"^    \*?((?:\w+,\s+)*\w+): ", text, re.MULTILINE)
    names = {name for name in inspect.signature(export).parameters if not name.startswith("_")}
    names -= {"self"}
    if export is not jabc.Status:
        assert names <= set(re.findall(r"\w+", " ".join(entries)))
    # A property's first line says what it is.
    returns = inspect.signature(export).return_annotation not in (None, "None")
    assert isinstance(export, type) or not (names and returns) or "\nReturns:\n" in text


@_each(jabc, study, cec_jax)
def test_every_annotation_resolves(export):
    hints = typing.get_type_hints(export.__init__ if isinstance(export, type) else export)
    if export is not jabc.Status:
        assert {*inspect.signature(export).parameters, "return"} <= {"self", *hints}
    typing.get_type_hints(export)


def test_an_unknown_argument_is_refused_in_the_name_of_the_function():
    with pytest.raises(TypeError, match=r"^minimize\(\) got an unexpected keyword .*'maxiter'"):
        jabc.minimize(sum, [(0, 1)], maxiter=5)


def test_tables_and_figures_are_annotated_with_their_own_classes():
    assert typing.get_type_hints(study.bench)["return"] is pd.DataFrame
    assert typing.get_type_hints(study.Results.plot_boxes)["return"] is Figure


@_each(jabc, study, cec_jax)
def test_the_source_can_be_shown(export):
    assert export.__name__ in inspect.getsource(export)


_IMPORTS = """\
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
import jax
import jax.numpy as jnp
import numpy as np
import cec_jax
import jabc
from jabc import study
class Mine:
    def init(self, key, bounds, max_evals): ...
    def ask(self, state): ...
    def tell(self, state, values): ...
def plain(fun, bounds, max_evals, seed): ...
problem = study.Problem(lambda x: x @ x, [(-5, 5)] * 3, optimum=0)
results = study.load("a", Path("b"), suite=2017)
f = cec_jax.cec2013(np.int64(1), 2, dtype="float32")
"""
_ACCEPTED = [
    'jabc.minimize(f, [(-5, 5.0)] * 2, "de", max_evals=1e5, trials=np.int64(2), seed=1).best.fun',
    'jabc.maximize(f, np.zeros((2, 2)), jabc.DE(), seed=jax.random.key(0), host="batch")',
    "jabc.minimize(f, zip([0], [1]), Mine(), workers=map, callback=print, max_time=1, target=0)",
    "jabc.minimize(f, jabc.Permutation(3), workers=ThreadPoolExecutor(), history=[1, 2])",
    'jabc.Run(f, jabc.Box(0, 1), constraints=[f, {"type": "eq"}], maximize=True).extend(1e3)',
    'study.run(max_evals=1e5, trials="3", seed=np.int64(1), workers=0)',
    'study.run(functions=range(1, 4), dims=np.array([10, 30]), suite=2017, cache=Path("c"))',
    'study.run(algorithms={"a": "abc", "b": jabc.ABC, "c": jabc.ABC(), "d": plain})',
    'study.run(algorithms=["abc", {"mine": plain}], grid={"limit": [50, 100]})',
    'study.run(suite={"sphere": problem}, functions=["sphere"], scheduler="tcp://host:1")',
    'study.Problem(f.error, f.bounds, optimum=np.float32(0), host="batch", x0=[0, 0])',
    "study.Problem(f, jabc.Box(0, 1), args=(1,), constraints=[lambda x: x], integrality=True)",
    'study.bench(algorithms=["abc"], functions=1, dims="10,30", trials=[51, 4e3])',
    'results.select(algorithms="abc", functions=np.int64(1), dims=[10]).plot_boxes(np.int64(1))',
    'study.export(results, Path("out"), format="CEC")',
    "f([0.0, 1.0]), f([[0, 1]]), f(np.zeros(2)), f(jnp.zeros(2)), f.error([0, 1])",
]
_REFUSED = [
    'jabc.minimize(f, f.bounds, seed="x")',
    'jabc.minimize(f, f.bounds, host="bach")',
    "jabc.minimize(f, f.bounds, maxiter=5)",
    "jabc.minimize(f, f.bounds).value",
    "jabc.maximize(f, 5)",
    "jabc.maximize(f, f.bounds, plain)",
    'jabc.Run(f, f.bounds, polish="yes")',
    "jabc.Run(f, f.bounds, callback=print)",
    "study.run(max_evals=[1])",
    "study.run(algorithms=jabc.ABC())",
    "study.run(client=4)",
    'study.run(suite={"sphere": plain})',
    'study.Problem(f, f.bounds, host="bach")',
    "study.Problem(f, 5)",
    "study.bench(dims=plain)",
    "results.plot_targets().save()",
    'cec_jax.cec2013("1", 2)',
]


@pytest.mark.slow
def test_mypy_accepts_the_supported_calls_and_refuses_others(tmp_path, monkeypatch, request):
    source = _IMPORTS + "\n".join(_ACCEPTED + _REFUSED)
    script = tmp_path / "calls.py"
    script.write_text(source)
    monkeypatch.chdir(request.config.rootpath)
    output, *_ = api.run([str(script), "--allow-untyped-defs", "--follow-imports=silent"])
    faulty = sorted(set(map(int, re.findall(r"calls\.py:(\d+): error", output))))
    assert [source.split("\n")[line - 1] for line in faulty] == _REFUSED, output
