"""A trial's result is the best row of its log, in whatever layout and order the rows come."""

import numpy as np
import pytest

from jabc import study

STEPS = [1, *range(10, 101, 10)]
# A row for each trial. Each improves on its start, wanders, and ends far from its best.
WALKS = np.random.default_rng(0).integers(1, 200, (3, 11)) / 4
WALKS[:, 0], WALKS[:, -1] = 90, 70
POINTS = [(trial, step, WALKS[trial, i]) for trial in range(3) for i, step in enumerate(STEPS)]
SHUFFLED = [POINTS[i] for i in np.random.default_rng(1).permutation(len(POINTS))]


def load(folder, header, rows, name="Bee_D10.csv", columns="function=1", **options):
    lines = [header, *(",".join(map(str, row)) for row in rows)]
    (folder / name).write_text("\n".join(lines) + "\n")
    (cell,) = study.load(folder / name, columns=columns, **options).cells
    return cell


@pytest.mark.parametrize("counter", ["milestone", "iteration", "FEs"])
@pytest.mark.parametrize("rows", [POINTS, POINTS[::-1], SHUFFLED])
@pytest.mark.parametrize(("goal", "sign"), [("error", 1), ("min", 1), ("max", -1)])
def test_numbered_trials_in_any_order(tmp_path, counter, rows, goal, sign):
    rows = [(trial, step, sign * value, goal) for trial, step, value in rows]
    cell = load(tmp_path, f"run,{counter},value,goal", rows, suite="own")
    np.testing.assert_array_equal(cell.errors[:, -1], sign * WALKS.min(axis=1))
    if counter == "FEs":
        assert cell.nfev.tolist() == [100] * 3


@pytest.mark.parametrize(
    ("header", "rows", "name"),
    [
        ("milestone,error", [point[1:] for point in POINTS], "Bee_D10.csv"),
        ("milestone,error", [p[1:] for p in sorted(POINTS, key=lambda p: p[1])], "Bee_D10.csv"),
        ("milestone,Run 1,Run 2,Run 3", np.column_stack([STEPS, WALKS.T])[::-1], "Bee_D10.csv"),
        ("", WALKS.T, "Bee_1_10.txt"),
        ("", WALKS, "Bee_1_10.txt"),
    ],
)
def test_each_checkpoint_has_the_best_so_far(tmp_path, header, rows, name):
    expected = [[min(walk[: i + 1]) for i in range(11)] for walk in WALKS]
    assert load(tmp_path, header, rows, name).errors.tolist() == expected


def test_logs_of_improvements_are_parted_where_the_count_starts_again(tmp_path):
    rows = [(1, 9), (4, 2), (60, 1), (200, 30), (1, 8), (25, 3), (200, 5)]
    cell = load(tmp_path, "evals,error", rows, columns="function=1,milestone=evals")
    assert cell.errors.tolist() == [[1], [3]]
    with pytest.raises(ValueError, match="milestone=evals or --columns trial=row"):
        load(tmp_path, "evals,error", rows)


def test_a_feasible_row_is_better_than_any_other(tmp_path):
    rows = [(1, 1, 9, 2), (1, 2, 5, 0), (1, 3, 1, 0.5)]
    cell = load(tmp_path, "run,step,value,violation", rows, suite="own")
    assert (cell.errors.item(), cell.violations.item()) == (5, 0)


@pytest.mark.parametrize(("header", "name"), [("error", "Bee_D10.csv"), ("", "Bee_1_10.txt")])
def test_a_bare_curve_with_a_bad_end_is_not_taken_for_trials(tmp_path, header, name):
    rows = [[error] for error in (80, 70, 60, 50, 40, 30, 20, 10, 99)]
    with pytest.raises(ValueError, match="one trial's progress or separate trials"):
        load(tmp_path, header, rows, name)
    assert load(tmp_path, header, rows, name, "function=1,milestone=row").errors.item() == 10


@pytest.mark.parametrize(
    ("header", "rows", "message"),
    [
        ("milestone,error", [point[1:] for point in SHUFFLED], "out of order.*column trial"),
        ("FEs,error", [(90, 1), (1, 20), (500, 35), (7, 3)], "milestone=FEs"),
        ("milestone,mean", [(1, 9), (2, 3), (3, 5)], "line 4: .*best error so far"),
        ("run,step,fitness", [(1, 1, 3), (1, 2, 5), (2, 1, 4), (2, 2, 9)], "goal with max"),
    ],
)
def test_a_log_whose_best_cannot_be_told_is_refused(tmp_path, header, rows, message):
    with pytest.raises(ValueError, match=message):
        load(tmp_path, header, rows)


def test_separate_trials_are_not_taken_for_a_log(tmp_path):
    rng = np.random.default_rng(2)
    for _ in range(20):
        errors = rng.uniform(1, 9, 25) * rng.integers(0, 2, 25)
        used = np.where(errors > 0, 100_000, rng.integers(100, 100_000, 25))
        cell = load(tmp_path, "FEs,error", zip(used, errors, strict=True))
        np.testing.assert_array_equal(cell.errors[:, 0], errors)
