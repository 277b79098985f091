"""Competition files read alike however they were saved, and damaged ones are refused."""

import numpy as np
import pytest

from jabc.study import Results, export, load
from jabc.study._io.store import write_cell
from jabc.study._planning.cell import Cell

CHECKPOINT_PERCENTS = (1, *range(10, 101, 10))
# Quarters are exact in every format below. A row for each checkpoint, a column for each trial.
TABLE = np.sort(np.random.default_rng(0).integers(0, 40_000, (11, 51)), axis=0)[::-1] / 4
EVALS = [1000 * percent for percent in CHECKPOINT_PERCENTS]


def text(table=TABLE, delimiter=" ", spec=".6e", labels=None):
    rows = [[format(value, spec) for value in row] for row in table]
    if labels is not None:
        rows = [[str(label), *row] for label, row in zip(labels, rows, strict=True)]
    return "".join(delimiter.join(row) + "\n" for row in rows)


def line(*fields, delimiter=" "):
    return delimiter.join(map(str, fields)) + "\n"


def entry(folder, content, name="Bee_3_10.txt", encoding="utf-8"):
    folder.mkdir(exist_ok=True)
    (folder / name).write_bytes(content.encode(encoding))
    return folder


FORMS = {
    "clean": text(),
    "as submitted": text().replace("e+", "e+0").replace("\n", " \r\n"),
    "aligned": text(spec="16.4f"),
    "no last newline": text().rstrip(),
    "fortran": text().replace("e", "D"),
    "tabs": text(delimiter="\t"),
    "commas": text(delimiter=",", spec="g"),
    "commas and spaces": text(delimiter=", "),
    "semicolons": text(delimiter=";"),
    "decimal commas": text(delimiter=";", spec="g").replace(".", ","),
    "tabs and decimal commas": text(delimiter="\t").replace(".", ","),
    "spaces and decimal commas": text().replace(".", ","),
    "thousands": text(delimiter="\t", spec=",.2f"),
    "blank lines": "\n" + text().replace("\n", "\n \n"),
    "title": "Résultats; F3, D = 10\n" + text(),
    "title of numbers": "Bee 3 10\n" + text(),
    "notes": "# 11 51\n" + text() + "Computed in 2013.\n",
    "named trials": line(*(f"Run {n}" for n in range(51)), delimiter=",") + text(delimiter=","),
    "numbered trials": line(*range(1, 52)) + text(),
    "evaluations": line("FES", *range(1, 52)) + text(labels=EVALS),
    "fractions": text(labels=[percent / 100 for percent in CHECKPOINT_PERCENTS]),
    "percents": text(labels=[f"{percent}%" for percent in CHECKPOINT_PERCENTS]),
    "data frame": line("", *range(51), delimiter=",") + text(delimiter=",", labels=range(11)),
    "transposed": text(TABLE.T),
    "transposed, named": text(TABLE.T, labels=[f"Run {n}" for n in range(1, 52)]),
    "transposed, headed": line("run", *EVALS) + text(TABLE.T, labels=range(1, 52)),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("encoding", ["cp1252", "utf-16"])
def test_a_saved_form_reads_like_the_clean_one(tmp_path, form, encoding):
    (cell,) = load(entry(tmp_path, FORMS[form], encoding=encoding)).cells
    assert (cell.algorithm, cell.function, cell.dim, cell.max_evals) == ("Bee", 3, 10, 100_000)
    np.testing.assert_array_equal(cell.errors, TABLE.T)


@pytest.mark.parametrize("trials", [1, 2, 10, 11, 12])
@pytest.mark.parametrize("transposed", [False, True])
def test_other_numbers_of_trials(tmp_path, trials, transposed):
    table = TABLE[:, :trials]
    (cell,) = load(entry(tmp_path, text(table.T if transposed else table))).cells
    np.testing.assert_array_equal(cell.errors, table.T)


def test_labelled_checkpoints_give_the_budget_and_settle_a_square(tmp_path):
    square = np.add.outer(np.arange(11, 0, -1) * 100.0, np.arange(11, 0, -1))
    with pytest.raises(ValueError, match=r"line 1: .*either way"):
        load(entry(tmp_path, text(square)))
    (cell,) = load(entry(tmp_path, text(square, labels=[n // 2 for n in EVALS]))).cells
    assert cell.max_evals == 50_000
    np.testing.assert_array_equal(cell.errors, square.T)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "line 1: there is no table"),
        (text(TABLE[:7]), "line 7: the table ends"),
        (text()[:-100], "line 11: there are 44 values"),
        (text()[:-6], "line 11: the file stops inside"),
        (text(TABLE[::-1]), "line 11: trial 1 ends with a larger error"),
        (text(TABLE - 1400), r"line \d+: .*negative"),
        ("#DIV/0!" + text()[12:], "line 1: .*not a number"),
        (text(TABLE.T) + line(*["NaN"] * 11), "line 52: .*not a number"),
        (text(TABLE.T, labels=["run"] * 50 + ["Mean"]), "line 51: a summary"),
        (text(TABLE[:, :1]).replace(".", ","), "line 1: the comma could"),
    ],
)
def test_a_bad_file_is_refused_with_its_name_and_line(tmp_path, content, message):
    with pytest.raises(ValueError, match=rf"Bee_3_10\.txt, {message}"):
        load(entry(tmp_path, content))


@pytest.mark.parametrize("table", [TABLE, TABLE.T])
def test_no_cut_passes_for_a_whole_file(tmp_path, table):
    entry(tmp_path, text(), "Bee_1_10.txt")
    whole = text(table)
    ends = [place + 1 for place, character in enumerate(whole[:-1]) if character == "\n"]
    for cut in [*ends, *range(1, 160, 7), *range(len(whole) - 30, len(whole) - 1)]:
        with pytest.raises(ValueError, match=r"Bee_3_10\.txt, line \d+"):
            load(entry(tmp_path, whole[:cut]))


def test_sloppy_names_make_one_algorithm(tmp_path):
    names = ["My_DE_1_10.txt", "My_DE__2_10.txt", "my_de_03_10.TXT", "My_DE_F4_D10.txt.txt"]
    for name in names:
        entry(tmp_path / "10D", text(), name)
    for name in ["README.txt", "._My_DE_1_10.txt"]:
        entry(tmp_path / "10D", "not results", name)
    results = load(tmp_path)
    assert (results.algorithms, results.functions) == (("My_DE",), (1, 2, 3, 4))


def test_names_that_clash_or_are_swapped_are_refused(tmp_path):
    with pytest.raises(ValueError, match=r"Bee_29_1\.txt .*1 to 28"):
        load(entry(tmp_path / "a", text(), "Bee_29_1.txt"))
    with pytest.raises(ValueError, match="both hold F3"):
        load(entry(entry(tmp_path / "b", text()), text(), "Bee__3_10.txt"))


def test_a_study_exports_as_the_competition_asks(tmp_path):
    cell = Cell("hybrid", 3, 10, TABLE.T / 3, 100_000, np.full(51, 100_000), np.zeros((51, 10)))
    write_cell(tmp_path / "study", cell)
    export(load(tmp_path / "study"), tmp_path / "out", format="cec")
    (path,) = (tmp_path / "out").iterdir()
    assert path.name == "hybrid_3_10.txt"
    np.testing.assert_array_equal(np.loadtxt(path), TABLE / 3)


def test_labels_and_budgets_survive_exports_to_one_folder(tmp_path):
    labels = ["abc:limit=5", "abc/limit=5", "de", "DE", "../up", "x_1_", "蜂" * 200, "?"]
    cells = [Cell(label, 3, 10, TABLE.T[:11] + n, 500 + n) for n, label in enumerate(labels)]
    for cell in cells * 2:
        export(Results([cell]), tmp_path, format="cec")
    assert len({path.name.lower() for path in tmp_path.glob("*.txt")}) == len(labels)
    loaded = {cell.algorithm: cell for cell in load(tmp_path).cells}
    for cell in cells:
        assert loaded[cell.algorithm].max_evals == cell.max_evals
        np.testing.assert_array_equal(loaded[cell.algorithm].errors, cell.errors)


@pytest.mark.parametrize(("content", "message"), [('{"format": 3}', "newer"), ("[", "damaged")])
def test_an_unreadable_manifest_is_not_passed_over(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        load(entry(entry(tmp_path, text()), content, "entries.json"))


def test_final_errors_alone_are_not_padded_into_an_entry(tmp_path):
    cells = [Cell("abc", 1, 10, TABLE.T), Cell("de", 1, 10, TABLE.T[:, -1:])]
    with pytest.raises(ValueError, match="only the final errors of 'de'"):
        export(Results(cells), tmp_path, format="cec")
    assert not list(tmp_path.iterdir())
