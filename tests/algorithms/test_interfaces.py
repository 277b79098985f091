"""What type checkers, `help`, subclasses and stored states see of the algorithms."""

import dataclasses
import inspect
import math
import pkgutil
import re
import subprocess
import sys
import typing
from functools import cached_property

import jax
import pytest

import jabc
from jabc.algorithms import ALGORITHMS

KINDS = [jabc.Colony, *ALGORITHMS.values()]
HOOKS = ("first_sources", "employed", "recruit", "onlooker", "scout")


@pytest.mark.parametrize("kind", KINDS)
def test_every_setting_has_a_type_and_is_documented(kind):
    hints = typing.get_type_hints(kind)
    for field in dataclasses.fields(kind):
        assert hints[field.name] == field.type
    documented = re.findall(r"(?m)^    (\w+): ", inspect.getdoc(kind).partition(">>>")[0])
    assert documented == list(inspect.signature(kind).parameters)


def test_mypy_sees_the_true_order_of_arguments(tmp_path, request):
    program = ["import jabc", *(f"reveal_type(jabc.{kind.__name__})" for kind in KINDS)]
    config = tmp_path / "mypy.ini"
    config.write_text("[mypy]\nignore_missing_imports = True\nfollow_imports = silent\n")
    # Leaving out the installed packages spares mypy from reading all of JAX.
    options = [f"--config-file={config}", f"--cache-dir={tmp_path}", "--no-site-packages"]
    checked = subprocess.run(
        [sys.executable, "-m", "mypy", *options, "-c", "\n".join(program)],
        cwd=request.config.rootpath,
        capture_output=True,
        text=True,
    )
    revealed = re.findall(r"Revealed type is (.*)", checked.stdout)
    seen = [re.findall(r"(\w+): ", signature) for signature in revealed]
    assert seen == [list(inspect.signature(kind).parameters) for kind in KINDS], checked


def test_every_hook_and_all_of_a_bee_is_documented():
    members = [vars(kind)[hook] for kind in KINDS for hook in HOOKS if hook in vars(kind)]
    members += [member for name, member in vars(jabc.Bee).items() if not name.startswith("_")]
    for member in members:
        assert "Returns:" in member.__doc__
        if not isinstance(member, property | cached_property):
            for name in list(inspect.signature(member).parameters)[1:]:
                assert f"    {name}: " in member.__doc__


@pytest.mark.parametrize(
    "kind", [jabc.HybridABC, jabc.GbestABC, jabc.ModifiedABC, jabc.ModificationRateABC]
)
def test_a_subclass_adds_its_settings_after_those_of_its_colony(kind):
    @dataclasses.dataclass(frozen=True)
    class Mine(kind):
        pull: float = 0.25

    assert list(inspect.signature(Mine).parameters) == [*inspect.signature(kind).parameters, "pull"]
    assert jax.tree.leaves(Mine()) == [*jax.tree.leaves(kind()), 0.25]
    assert dataclasses.replace(Mine(), sources=8) == Mine(8)
    assert isinstance(Mine(), jabc.Colony)


def test_a_colony_without_scouts_has_no_limit_to_set():
    assert jabc.ModifiedABC().limit == math.inf
    assert repr(jabc.ModifiedABC()) == "ModifiedABC(sources=100, p=0.7, update='batch')"


@pytest.mark.parametrize(
    "name",
    [
        "_adaptive.crew:Crew",
        "_adaptive.flight:Flight",
        "_adaptive.foragers:Field",
        "_adaptive.foragers:Tries",
        "_adaptive.schedule:Schedule",
        "_adaptive.swarm:Bees",
        "_adaptive.swarm:Swarm",
        "_colony.hive:Hive",
    ],
)
def test_the_classes_that_pickled_states_name_are_still_there(name):
    assert issubclass(pkgutil.resolve_name(f"jabc.algorithms.{name}"), tuple)
