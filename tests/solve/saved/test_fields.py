"""A saved state is read by its fields' names, so that no array can stand in for another."""

import json
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jabc
from jabc._files import storage
from jabc._solve.engine import steppers


def sphere(x):
    return jnp.sum((x - 1) ** 2)


def make(algorithm=None, **options):
    return jabc.Run(sphere, [(-5, 5)] * 2, algorithm or jabc.DE(10), max_evals=400, **options)


@pytest.fixture
def saved(tmp_path, monkeypatch):
    """Saves a run part of the way through, and gives its arrays and a way to write others."""
    monkeypatch.setattr(steppers, "CHUNK_SECONDS", 1e-12)

    def save(run, evals=100):
        while run.result.nfev.max() < evals:
            run._batch.work_until(0)
        assert not run._batch.done
        run.save(path := tmp_path / "run.npz")
        arrays, facts = storage.read_arrays(path)
        return arrays, lambda edited: storage.write_arrays(path, edited, facts) or path

    return save


def test_the_file_names_each_field_and_their_order_means_nothing(saved):
    arrays, rewritten = saved(run := make(tol=1e-30))
    assert {"settled", "trial_0.state.population.members", "trial_0.gain.nfev"} <= arrays.keys()
    with np.load(path := rewritten(dict(reversed(arrays.items())))) as file:
        assert json.loads(file["meta"].item())["format"] == 3
    np.testing.assert_array_equal(make(tol=1e-30).load(path).finish().x, run.finish().x)


@pytest.mark.parametrize("edit", ["lacks", "adds", "renames", "reshapes"])
def test_a_state_with_other_fields_restarts_from_its_best_point(saved, edit):
    arrays, rewritten = saved(run := make())
    x = arrays.pop(name := "trial_0.state.population.members")
    others = {
        "lacks": {},
        "adds": {name: x, f"{name}2": x},
        "renames": {f"{name}2": x},
        "reshapes": {name: x.T},
    }
    with pytest.warns(UserWarning, match="goes on afresh"):
        loaded = make().load(rewritten(arrays | others[edit]))
    assert (loaded.result.fun, loaded.result.nfev) == (run.result.fun, run.result.nfev)
    assert loaded.finish().nfev == 400


def test_an_optional_field_of_the_record_is_not_filled_from_the_next(saved):
    arrays, rewritten = saved(run := make(tol=1e-30))
    del arrays["gradient_norm"]
    loaded = make(tol=1e-30).load(rewritten(arrays | {"from_the_future": np.ones(1)}))
    np.testing.assert_array_equal(loaded.finish().x, run.finish().x)


def test_a_file_without_a_result_is_refused(saved):
    arrays, rewritten = saved(make())
    del arrays["nfev"]
    with pytest.raises(ValueError, match="lacks nfev"):
        make().load(rewritten(arrays))


def test_a_polish_with_other_fields_starts_again(saved):
    adam = optax.adam(1e-3)
    arrays, rewritten = saved(run := make(polish=adam), evals=365)
    (name,) = [name for name in arrays if name.endswith(".mu")]
    arrays[name.replace(".mu", ".momentum")] = arrays.pop(name)
    with pytest.warns(UserWarning, match="polish starts again.*momentum"):
        loaded = make(polish=adam).load(rewritten(arrays))
    assert loaded.finish().fun <= run.result.fun


class Walk(NamedTuple):
    key: jax.Array
    named: dict


class Walker:
    """A user's algorithm, whose state has keys that an archive could not take as they are."""

    def init(self, key, bounds, max_evals):
        return Walk(key, {"a/b": jnp.zeros(2), "a\\b.npy": jnp.ones(2), "é": jnp.full(2, 0.1)})

    def ask(self, state):
        key, draw = jax.random.split(state.key)
        centre, _, step = state.named.values()
        x = centre[None] + step[None] * jax.random.normal(draw, (10, 2))
        return x, state._replace(key=key)

    def tell(self, state, values):
        return state._replace(named=state.named | {"a/b": state.named["a/b"] + 0.01})


def test_a_users_state_is_saved_by_its_keys_and_refused_if_they_change(saved):
    arrays, rewritten = saved(run := make(Walker()))
    loaded = make(Walker()).load(rewritten(arrays))
    np.testing.assert_array_equal(loaded.finish().x, run.finish().x)
    arrays["trial_0.state.seed"] = arrays.pop("trial_0.state.key")
    with pytest.raises(ValueError, match=r"has changed.*\.state\.key, \.state\.seed"):
        make(Walker()).load(rewritten(arrays))
