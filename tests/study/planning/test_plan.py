"""How labels, grids and selections become jobs, and the order in which workers take them."""

import dataclasses
import functools
import json

import jax.numpy as jnp
import numpy as np
import pytest

import jabc
from jabc._fingerprint.settings import settings_of
from jabc.study._execution.schedule import JobQueue, by_program
from jabc.study._planning.job import cell_seed
from jabc.study._planning.plan import plan


def algorithms(*arguments, **options):
    return {job.label: job.algorithm for job in plan(*arguments, functions=1, **options)}


def test_the_defaults_are_the_papers_protocol():
    jobs = plan()
    assert [job.function for job in jobs] == list(range(1, 29))
    assert {(j.label, j.dim, j.trials, j.max_evals, j.seed) for j in jobs} == {
        ("hybrid", 10, 51, 100_000, 0)
    }
    assert jobs[0].algorithm == jabc.HybridABC()


def test_the_budget_follows_the_dimension_unless_it_is_given():
    assert [job.max_evals for job in plan(functions=1, dims="30,10")] == [100_000, 300_000]
    assert [job.max_evals for job in plan(functions=1, dims="30,10", max_evals="1e3")] == [1000] * 2


@pytest.mark.parametrize(
    "spelled",
    ["1-3,9", "9, 1 - 3", "F1–F3 f9", [1, "2-3", 9, 9], np.array([1, 2, 3, 9]), "1;2;3;09,"],
)
def test_lists_of_functions(spelled):
    assert [job.function for job in plan(functions=spelled)] == [1, 2, 3, 9]


def test_a_range_of_dimensions_takes_those_that_exist():
    assert [job.dim for job in plan(functions=1, dims="5-30")] == [5, 10, 20, 30]


def test_a_label_is_kept_as_typed_and_its_settings_get_their_types(user_module):
    labels = "abc:sources=5e1:update=sequential, Hybrid:eq4=False:decay=12,de:CR=0.1"
    assert algorithms([labels, "own_algorithms:Walk:step=2"]) == {
        "abc:sources=5e1:update=sequential": jabc.ABC(sources=50, update="sequential"),
        "Hybrid:eq4=False:decay=12": jabc.HybridABC(eq4=False, decay=12.0),
        "de:CR=0.1": jabc.DE(cr=0.1),
        "own_algorithms:Walk:step=2": user_module.Walk(step=2.0),
    }


def test_labels_of_ones_own(user_module):
    given = [
        "pso",
        {"a, b": "abc:limit=5", "class": user_module.Walk, "object": user_module.Walk(3.0)},
    ]
    assert algorithms(given) == {
        "pso": jabc.PSO(),
        "a, b": jabc.ABC(limit=5),
        "class": user_module.Walk(),
        "object": user_module.Walk(3.0),
    }


def test_grids_multiply_and_a_labels_own_axes_come_on_top():
    grid = {"limit": [5, 6], "hybrid": {"limit": 7, "eq6": [True, False]}}
    assert algorithms("abc:sources=9,hybrid", grid=grid) == {
        "abc:sources=9:limit=5": jabc.ABC(9, 5),
        "abc:sources=9:limit=6": jabc.ABC(9, 6),
        "hybrid:limit=7:eq6=true": jabc.HybridABC(limit=7),
        "hybrid:limit=7:eq6=false": jabc.HybridABC(limit=7, eq6=False),
    }


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"algorithms": "bee"}, "'bee'.*choose from .*hybrid"),
        ({"algorithms": ""}, "no algorithm"),
        ({"algorithms": "abc,abc"}, "twice"),
        ({"algorithms": "abc:size=3"}, "no setting 'size'.*sources, limit, update"),
        ({"algorithms": "abc:sources"}, "name=value"),
        ({"algorithms": "abc:sources=2.5"}, "sources must be a whole number"),
        ({"algorithms": "abc:sources=1"}, "'abc:sources=1'.*sources"),
        ({"algorithms": "abc:update=soon"}, "batch.*sequential"),
        ({"algorithms": "hybrid:eq4=maybe"}, "true or false"),
        ({"algorithms": "no_such_module:Mine"}, "cannot import no_such_module"),
        ({"algorithms": "own_algorithms:Run"}, "no class 'Run'"),
        ({"algorithms": "own_algorithms:State"}, "missing.*key"),
        ({"algorithms": "fractions:Fraction"}, "init, ask and tell"),
        ({"algorithms": "builtins:dict"}, "'builtins:dict'"),
        ({"algorithms": [jabc.ABC()]}, "no label"),
        ({"algorithms": {"a\nb": "abc"}}, "one line"),
        ({"algorithms": {"a": jabc.ABC()}, "grid": {"limit": [1]}}, "name or a class"),
        ({"algorithms": "abc:limit=1", "grid": {"limit": [2]}}, "limit is set twice"),
        ({"algorithms": "abc,de", "grid": {"limit": [2]}}, "'de:limit=2'.*no setting"),
        ({"grid": {"abc": {"limit": [2]}}}, "fits none"),
        ({"grid": {"limit": []}}, "no values for limit"),
        ({"functions": "0-3"}, "no 0; choose from 1-28"),
        ({"functions": "1-99999999999"}, "choose from 1-28"),
        ({"functions": "5-1"}, "write 1-5"),
        ({"functions": "1-"}, "not a number or a range"),
        ({"functions": []}, "none are given"),
        ({"dims": 15}, "no 15; choose from 2, 5, 10, 20"),
        ({"dims": True}, "not a number"),
        ({"trials": 0}, "trials must be at least 1"),
        ({"trials": True}, "trials must be"),
        ({"trials": 2.5}, "trials must be"),
        ({"max_evals": "100.000"}, "max_evals must be"),
        ({"max_evals": "nan"}, "max_evals must be"),
        ({"max_evals": float("inf")}, "max_evals must be"),
        ({"seed": -1}, "seed must be"),
    ],
)
def test_bad_requests_get_one_line(options, message):
    with pytest.raises(ValueError, match=message) as refusal:
        plan(**options)
    assert "\n" not in str(refusal.value)


def test_the_recipe_for_a_cells_seed_never_changes():
    # printf '[0, "hybrid", 1, 10]' | sha256sum
    assert cell_seed(0, "hybrid", 1, 10) == 0x498B3F667C322B57 >> 1


def test_settings_are_plain_data_whatever_the_object_holds():
    class Mine:
        rate = 0.5

        def __init__(self):
            self.scale = jnp.array([1.0, jnp.inf])
            self.move = functools.partial(jnp.clip, min=0)
            self.inner = jabc.DE()
            self._scratch = object()

    assert json.loads(json.dumps(settings_of(Mine()), allow_nan=False)) == {
        "class": "Mine",
        "rate": 0.5,
        "scale": [1.0, "inf"],
        "move": ["clip", [], {"min": 0}],
        "inner": {"class": "DE", **dataclasses.asdict(jabc.DE())},
    }


def test_cells_share_a_program_when_only_traced_numbers_differ():
    jobs = plan("abc", functions="1,24", grid={"limit": [1, 2, 3], "sources": [10, 20]})
    groups = [
        {(job.function, job.algorithm.sources) for job in group} for group in by_program(jobs)
    ]
    assert groups == [{(24, 10)}, {(24, 20)}, {(1, 10)}, {(1, 20)}]


def test_a_worker_keeps_to_its_program_until_no_other_is_left():
    jobs = plan("abc", functions="1,22,27", grid={"limit": [1, 2, 3]})
    schedule = JobQueue(jobs)
    taken = [schedule.take(worker) for worker in "abbbbbbbb"]
    assert [job.function for job in taken] == [27, 22, 22, 22, 1, 1, 1, 27, 27]
    assert set(taken) == set(jobs)
    assert schedule.take("a") is None
