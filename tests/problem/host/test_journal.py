"""A journal outlasts kills and spreadsheets, and is refused where it does not belong."""

import csv
import errno
import io
import itertools
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jabc
from jabc._problem.host.call import Call
from jabc._problem.host.journal import Journal
from jabc._space.space import as_space

KINDS = ["=1+1", "001", "größe, alt", "1-2", "TRUE"]
SPACE = {
    "kind": jabc.Choice(KINDS),
    "gauge": jabc.Choice([-0.5, 1.25]),
    "n": jabc.Integer(1, 9),
    "rate": jabc.Real(1e-6, 1, log=True),
}


def cost(p):
    if p["n"] == 9:
        raise RuntimeError('=no "mesh";\nat all')
    return 1000 + KINDS.index(p["kind"]) / 7 + p["gauge"] + abs(p["n"] - 3) + p["rate"]


def search(path, fun=cost, space=SPACE, starts=False, **options):
    """The result, the simulator, and the calls that were paid for."""
    paid = []
    model = jabc.Simulator(lambda p: paid.append(p) or fun(p), journal=path, max_failures=99)
    options = {"max_evals": 96, "x0": model.evaluations.x if starts else None} | options
    return jabc.minimize(model, space, jabc.DE(12), **options), model, paid


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    path = tmp_path_factory.mktemp("journal") / "calls.csv"
    result, model, paid = search(path)
    assert any(model.evaluations.error)
    return result, path.read_bytes(), len(paid)


def rows_of(data):
    return list(csv.reader(io.StringIO(data.decode("utf-8-sig"), newline="")))


def test_it_is_a_plain_table_whose_text_stays_text(first):
    header, *rows = rows_of(first[1])
    assert header[:7] == ["gauge", "kind", "n", "rate", "fun", "seconds", "error"]
    assert (header[7][:12], header[8:]) == ("jabc inputs ", ["jabc journal 2"])
    assert {len(row) for row in rows} == {len(header)}
    assert len(rows) == first[2]
    assert {row[1] for row in rows} == {"'=1+1", "'001", "größe, alt", "'1-2", "'TRUE"}
    assert {row[0] for row in rows} == {"-0.5", "1.25"}
    assert {row[6] for row in rows if row[4] == "nan"} == {'RuntimeError: =no "mesh"; at all'}
    assert pd.read_csv(io.BytesIO(first[1]))["fun"].dtype == float


@pytest.mark.filterwarnings("ignore:.*a kill may have cut")
@pytest.mark.parametrize("error", ["", 'RuntimeError: no "mesh", at all'])
@pytest.mark.parametrize("seconds", [6.1e-5, 12.5])
def test_a_line_cut_at_any_byte_is_dropped_or_says_nothing_false(seconds, error, tmp_path):
    journal, layout = Journal(tmp_path / "calls.csv"), as_space([(-1, 1)], None).layout
    call = Call((-2.5e-7,), np.nan if error else -1.25e-9, seconds, error, True, "0" * 16)
    journal.unwritten = (call,)
    journal.flush(layout, "")
    data = journal.path.read_bytes()
    for end in range(len(data) + 1):
        journal.path.write_bytes(data[:end])
        calls = journal.read(layout)[1]
        for read in calls:
            np.testing.assert_equal((read.point, read.fun), (call.point, call.fun))
            assert error.startswith(read.error)
            assert not read.seconds > seconds
    assert [read.seconds for read in calls] == [seconds]


@pytest.mark.slow
def test_a_kill_at_any_byte_costs_only_the_calls_after_it(first, tmp_path):
    result, data, count = first
    path, lines = tmp_path / "calls.csv", data.splitlines(keepends=True)
    row = next(i for i, line in enumerate(lines) if i > 40 and "ö".encode() in line)
    start = len(b"".join(lines[:row]))
    letter = start + lines[row].index("ö".encode()) + 1
    for end in [0, 2, 20, letter, *range(start, start + len(lines[row]) + 1, 5), len(data)]:
        path.write_bytes(data[:end] + b"\0\0" * (end % 7 == 3 and end > 20))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*a kill may have cut")
            again, _, paid = search(path)
        np.testing.assert_array_equal(again.history, result.history)
        assert len(paid) <= count - max(data[:end].count(b"\n") - 1, 0) + 1
        assert [r[:5] for r in rows_of(path.read_bytes())] == [r[:5] for r in rows_of(data)]


@pytest.mark.parametrize(
    ("encoding", "delimiter", "mark", "digits"),
    [
        ("utf-8", ",", ".", 15),
        ("cp1252", ";", ",", 9),
        ("utf-16", "\t", ",", 6),
        ("mac_roman", ",", ",", 6),
        ("cp1251", ";", ".", 15),
    ],
)
def test_a_spreadsheet_may_save_it(first, tmp_path, encoding, delimiter, mark, digits):
    def saved(field):
        try:
            return f"{float(field):.{digits}G}".replace(".", mark)
        except ValueError:
            return field

    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter)
    writer.writerows([["My runs"], []])
    for i, row in enumerate(rows_of(first[1])):
        writer.writerow([*map(saved, row), "odd" if i else "notes"])
    (path := tmp_path / "calls.csv").write_bytes(text.getvalue().encode(encoding, "replace"))
    again, _, paid = search(path)
    np.testing.assert_array_equal(again.history, first[0].history)
    assert len(paid) == 1
    _, model, paid = search(path, max_evals=120)
    assert len(model.evaluations) == first[2] + len(paid) - 1
    assert path.read_text("utf-8-sig").startswith("My runs\n")
    assert path.read_text("utf-8-sig").count(",odd\n") == first[2]


def test_typed_experiments_are_free_starts(tmp_path):
    typed = (
        "Rate; n; kind; gauge; fun; by\n0,003; 3; 001; -0,5; 5,5; me\n"
        "1e-6;2;true;1,25;7\n1;1;1-2;1,25"
    )
    (path := tmp_path / "calls.csv").write_text(typed)
    result, model, paid = search(path, starts=True, max_evals=12)
    assert (result.fun, result.x["kind"]) == (5.5, "001")
    assert len(paid) == 10
    assert paid[0] == {"rate": pytest.approx(1), "n": 1, "kind": "1-2", "gauge": 1.25}
    assert model.evaluations.x["kind"][:2].tolist() == ["001", "TRUE"]


def test_an_array_s_rows_are_starts_and_an_edited_value_wins(tmp_path):
    path, box = tmp_path / "calls.csv", [(-5, 5)] * 2
    search(path, np.sum, box, max_evals=12)
    rows = rows_of(path.read_bytes())
    rows[1][2] = "-50"
    path.write_text("".join(",".join(row) + "\n" for row in rows))
    result, _, paid = search(path, np.sum, box, starts=True, max_evals=12, seed=1)
    assert (result.fun, len(paid)) == (-50, 1)


def test_the_failure_that_ended_a_search_is_tried_again(tmp_path):
    model = jabc.Simulator(lambda x: 1 / 0, journal=tmp_path / "calls.csv")
    with pytest.raises(ZeroDivisionError):
        jabc.minimize(model, [(-5, 5)] * 2, jabc.DE(12))
    _, model, paid = search(tmp_path / "calls.csv", np.sum, [(-5, 5)] * 2, max_evals=12)
    assert (len(paid), len(model.evaluations)) == (12, 13)


def test_a_noisy_search_is_replayed_draw_by_draw(tmp_path):
    random, path = np.random.default_rng(0), tmp_path / "calls.csv"

    def noisy(offset):
        return search(
            path,
            lambda x: x @ x + random.normal() + offset,
            [(-5, 5)] * 2,
            noisy=True,
            max_evals=260,
        )

    (result, *_), (again, _, paid) = noisy(0), noisy(0)
    assert (again.fun, len(paid)) == (result.fun, 1)
    with pytest.raises(ValueError, match="another function"):
        noisy(1000)


@pytest.mark.parametrize(
    ("changes", "text"),
    [
        ({"fun": lambda p: cost(p) + 1e-3}, "belongs to another function"),
        ({"space": SPACE | {"more": jabc.Real(0, 1)}}, "other parameters"),
        ({"space": {name: SPACE[name] for name in ("kind", "n", "rate")}}, "other parameters"),
        ({"space": SPACE | {"kind": jabc.Choice(KINDS[1:])}}, r"line \d+: kind is .*not one of"),
    ],
)
def test_another_search_s_is_refused_and_left_alone(first, tmp_path, changes, text):
    (path := tmp_path / "calls.csv").write_bytes(first[1])
    with pytest.raises(ValueError, match=text):
        search(path, **changes)
    assert path.read_bytes() == first[1]
    assert len(search(path)[2]) == 1


@pytest.mark.parametrize(
    ("content", "text"),
    [
        (b"name,age\nAda,36\n", "not a journal"),
        (b"x[0],fun,jabc journal 3\n", "upgrade jabc"),
        (b"x[0],fun\n1,much\n", "line 2: the fun 'much' is not a number"),
        (b"x[0],fun\n1,5,2,5\n", "line 2: there are more fields"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_a_file_that_is_no_journal_is_left_alone(tmp_path, content, text):
    (path := tmp_path / "calls.csv").write_bytes(content)
    with pytest.raises(ValueError, match=text):
        search(path, np.sum, [(0, 1)])
    assert path.read_bytes() == content


def test_a_running_search_keeps_its_journal(tmp_path):
    path, box = tmp_path / "calls.csv", [(-5, 5)] * 2
    running = iter(
        jabc.Run(jabc.Simulator(np.sum, journal=path), box, jabc.DE(12), max_evals=10**6)
    )
    next(running)
    with pytest.raises(RuntimeError, match="still running"):
        search(path, np.sum, box)
    running.close()
    assert len(search(path, np.sum, box)[2]) == 1


def test_format_1_still_opens(tmp_path):
    shutil.copy(Path(__file__).parents[2] / "data/journal_format1.csv", tmp_path / "calls.csv")
    model = jabc.Simulator(cost, journal=tmp_path / "calls.csv")
    stored = len(model.evaluations)
    jabc.minimize(model, SPACE, jabc.DE(12), x0=model.evaluations.x, max_evals=stored)
    assert len(model.evaluations) == stored == 24


@pytest.mark.parametrize("batch", [False, True])
@pytest.mark.parametrize("written", [0.0, 0.8, 1.0])
@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_a_call_whose_write_fails_is_written_later_and_once(
    error, written, batch, tmp_path, monkeypatch
):
    class Failing(io.FileIO):
        def write(self, data):
            super().write(data[: int(written * len(data))])
            monkeypatch.setattr(
                Path, "open", opened if type(error) is KeyboardInterrupt else failing
            )
            raise type(error)(*error.args)

    def failing(self, mode="r", *args, **options):
        appends = self == path and mode == "ab"
        return Failing(self, mode) if appends else opened(self, mode, *args, **options)

    def fun(x):
        paid.extend(np.atleast_2d(x).tolist())
        if len(paid) == 24:
            monkeypatch.setattr(Path, "open", failing)
        return x.sum(-1)

    path, paid, opened = tmp_path / "calls.csv", [], Path.open
    model = jabc.Simulator(fun, journal=path, batch=batch)
    with pytest.raises(type(error)) as caught:
        jabc.minimize(model, [(-5, 5)] * 2, jabc.DE(12), max_evals=36)
    assert model.evaluations.x.tolist() == paid
    if type(error) is KeyboardInterrupt:
        assert len(pd.read_csv(path)) == 24
    monkeypatch.undo()
    caught.value.run.finish()
    assert jabc.Simulator(fun, journal=path).evaluations.x.tolist() == paid
    assert len(paid) == len(np.unique(paid, axis=0)) > 24


@pytest.mark.parametrize("order", [*itertools.permutations(["T", "t", "fun"])])
@pytest.mark.parametrize("notes", [[], ["by"]])
def test_typed_columns_may_be_in_any_order(order, notes, tmp_path):
    typed = pd.DataFrame({"T": [300, 350], "t": [1, 2], "fun": [7.5, 4.1], "by": ["Ada", "Bo"]})
    typed[[*order, *notes]].to_csv(path := tmp_path / "calls.csv", index=False)
    space = {"T": jabc.Real(200, 400), "t": jabc.Real(0, 5)}
    for expected in (10, 1):  # The first search rewrites the file.
        result, _, paid = search(path, lambda p: 9.0, space, starts=True, max_evals=12)
        assert (result.fun, result.x, len(paid)) == (4.1, {"T": 350, "t": 2}, expected)


@pytest.mark.parametrize("typed", ["fun,x[1],x[0]\n-9,2,1\n", "x[0],x[1],fun,by\n1,2,-9,Ada\n"])
def test_an_array_s_columns_may_be_in_any_order(typed, tmp_path):
    (path := tmp_path / "calls.csv").write_text(typed)
    assert jabc.Simulator(np.sum, journal=path).evaluations.x.tolist() == [[1, 2]]
    result, *_ = search(path, np.sum, [(0, 5)] * 2, starts=True, max_evals=12)
    assert (result.fun, result.x.tolist()) == (-9, [1, 2])


def test_an_option_may_be_infinite(tmp_path):
    path, space = tmp_path / "calls.csv", {"norm": jabc.Choice([1, np.inf, -np.inf])}
    search(path, lambda p: np.tanh(p["norm"]), space, max_evals=24)
    result, model, paid = search(path, lambda p: np.tanh(p["norm"]), space, starts=True)
    assert (result.x["norm"], len(paid)) == (-np.inf, 1)
    assert sorted(model.evaluations.x["norm"]) == [-np.inf, 1, np.inf]


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOSYS, 45])
def test_a_file_system_without_locks_gets_a_warning(number, tmp_path, monkeypatch, caplog):
    def refuse(*_):
        raise OSError(number, "no locks here")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    monkeypatch.setattr(errno, "ENOTSUP", 45)  # as on macOS
    _, model, _ = search(tmp_path / "calls.csv", np.sum, [(-5, 5)] * 2, max_evals=12)
    assert len(model.evaluations) == 12
    assert "has no locks" in caplog.text
