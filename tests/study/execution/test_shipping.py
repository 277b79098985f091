"""A job that is sent to a worker draws fresh noise, and keeps a deterministic problem as it is."""

from dataclasses import replace

import jax
import numpy as np
import pytest

from jabc.study import Problem
from jabc.study._execution.shipping import pack, unpack
from jabc.study._planning.plan import plan


def jobs_for(held, **options):
    problem = Problem(lambda x, held: 0.0, [(0, 1)], args=(held,), **options)
    return plan(suite={"p": problem}, algorithms="de,pso", trials=4, max_evals=1000)


def first_draw(job):
    return unpack(pack(job, same_machine=True)).suite.problems["p"].args[0].normal()


def test_each_cell_and_each_later_trial_draws_its_own_noise():
    one, other = jobs_for(np.random.default_rng(0), host=True, noisy=True)
    assert len({first_draw(job) for job in (one, other, replace(one, first=2))}) == 3
    assert first_draw(one) == first_draw(one)


def test_a_deterministic_problem_keeps_its_generator():
    rng = np.random.default_rng(0)
    assert {first_draw(job) for job in jobs_for(rng, host=True)} == {rng.normal()}


def test_a_key_is_refused_only_for_noise_on_the_host():
    key = jax.random.key(0)
    pack(jobs_for(key, host=True)[0], same_machine=True)
    with pytest.raises(ValueError, match=r"holds a JAX key.*workers to 0"):
        pack(jobs_for(key, host=True, noisy=True)[0], same_machine=True)
