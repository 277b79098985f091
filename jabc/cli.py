"""The `jabc` command, which runs, reports, exports and benchmarks studies.

Each subcommand passes its flags to the function of the same name in `jabc.study`, so that the
command line and Python behave alike. `main` turns errors into one line without a traceback.
"""

import io
import logging
import sys
from pathlib import Path
from typing import Annotated

import jax
import typer
from tqdm.contrib.logging import logging_redirect_tqdm

import jabc
from jabc import study
from jabc.algorithms import ALGORITHMS
from jabc.study._analysis.caveats import remarks_of
from jabc.study._execution.compute import ERROR_NOTE
from jabc.study._io.study_file import read_study_file

app = typer.Typer(
    help="Bee colony optimizers on the CEC benchmarks and on your own problems.",
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _option(metavar: str, help: str) -> typer.models.OptionInfo:
    return typer.Option(metavar=metavar, help=help)


# Numbers stay text here, so that flags, study files and Python calls are checked by the same code.
_ALGORITHMS = (
    f"From {', '.join(ALGORITHMS)} or module:name, each with any settings, as in "
    "hybrid,abc:sources=50:update=sequential."
)
Sources = Annotated[
    list[Path],
    typer.Argument(
        metavar="PATH...", help="Studies, folders of competition files, CSV files or workbooks."
    ),
]
SuiteOfFiles = Annotated[
    str | None,
    _option(
        "NAME",
        "For files that do not name theirs: cec2013, cec2014, cec2017, cec2022, "
        "or cec2024 for its numbering of cec2017.",
    ),
]
SubtractBias = Annotated[
    bool, typer.Option("--subtract-bias", help="For files of values that still hold the bias.")
]
ColumnsOfTables = Annotated[
    list[str] | None,
    _option("ROLE=NAME", "Which column is which, as in error=final_error,trial=run or dim=30."),
]


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"jabc {jabc.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version."),
    ] = False,
) -> None:
    pass


@app.command()
def run(
    file: Annotated[
        Path | None,
        typer.Argument(metavar="STUDY.toml", help="These options and grids. Flags override it."),
    ] = None,
    algorithms: Annotated[
        list[str] | None, _option("LABELS", f"{_ALGORITHMS} Default: hybrid.")
    ] = None,
    suite: Annotated[
        str | None,
        _option("NAME", "cec2013 (the default), cec2014, cec2017, cec2022 or module:name."),
    ] = None,
    functions: Annotated[list[str] | None, _option("LIST", "As in 1-5,9. Default: all.")] = None,
    dims: Annotated[list[str] | None, _option("LIST", "As in 10,30. Default: 10.")] = None,
    trials: Annotated[str | None, _option("N", "Default: the suite's.")] = None,
    max_evals: Annotated[str | None, _option("N", "For each trial. Default: the suite's.")] = None,
    seed: Annotated[str | None, _option("N", "Default: 0.")] = None,
    out: Annotated[Path | None, _option("DIR", "The study's folder.")] = None,
    workers: Annotated[str | None, _option("N", "Default: one for each core or GPU.")] = None,
    scheduler: Annotated[str | None, _option("ADDRESS", "Run on this Dask cluster.")] = None,
    cache: Annotated[Path | None, _option("DIR", "Keep compiled programs here.")] = None,
    no_cache: Annotated[bool, typer.Option("--no-cache", help="Keep no programs.")] = False,
) -> None:
    """Run a study. The same command again does only the missing cells."""
    if out is None and not (file and "out" in read_study_file(file)):
        raise ValueError("give --out DIR, the folder to keep the results in")
    _find_modules_in(Path.cwd(), *([file.parent] if file else []))
    try:
        results = study.run(
            file,
            algorithms=algorithms,
            functions=functions,
            dims=dims,
            trials=trials,
            max_evals=max_evals,
            seed=seed,
            suite=suite,
            out=out,
            workers=workers,
            scheduler=scheduler,
            cache=False if no_cache else cache,
        )
    except KeyboardInterrupt:
        typer.echo(
            "Stopped. Finished cells are kept; the same command goes on from them.", err=True
        )
        raise typer.Exit(130) from None
    typer.echo(results)


@app.command()
def report(
    paths: Sources,
    baseline: Annotated[
        str | None, _option("NAME", "Score the others against this one. Default: the first.")
    ] = None,
    holm: Annotated[bool, typer.Option("--holm", help="Apply Holm's correction.")] = False,
    no_figures: Annotated[bool, typer.Option("--no-figures", help="Tables only.")] = False,
    figures: Annotated[
        str, _option("svg|pdf", "With pdf, each figure is written as both.")
    ] = "svg",
    out: Annotated[Path | None, _option("DIR", "Default: the first PATH.")] = None,
    suite: SuiteOfFiles = None,
    subtract_bias: SubtractBias = False,
    columns: ColumnsOfTables = None,
) -> None:
    """Print the main tables, and write report.html with the tables and figures as files."""
    results, first = _load(paths, suite, subtract_bias, columns), paths[0]
    out = out or (first if first.is_dir() else first.with_name(f"{first.stem}_report"))
    study.report(
        results, out, baseline=baseline, holm=holm, figures=not no_figures and figures, verbose=True
    )


@app.command()
def export(
    paths: Sources,
    out: Annotated[Path, _option("PATH", "A file for csv, a folder for cec.")],
    format: Annotated[str, _option("csv|cec", "One table, or the competition's files.")] = "csv",
    suite: SuiteOfFiles = None,
    subtract_bias: SubtractBias = False,
    columns: ColumnsOfTables = None,
) -> None:
    """Write the errors as a CSV or as the competition's files."""
    results = _load(paths, suite, subtract_bias, columns)
    files = study.export(results, out, format=format)
    for remark in remarks_of(results.cells):
        typer.echo(f"Note: {remark}", err=True)
    typer.echo(f"Wrote {files[0]}" if len(files) == 1 else f"Wrote {len(files)} files to {out}")


@app.command()
def bench(
    algorithms: Annotated[str, _option("LABELS", _ALGORITHMS)] = "abc",
    functions: Annotated[str, _option("LIST", "As in 1-5,9.")] = "1,12,24",
    dims: Annotated[str, _option("LIST", "As in 10,30.")] = "30",
    trials: Annotated[str | None, _option("LIST", "Default: 51, and 4096 too on a GPU.")] = None,
) -> None:
    """Measure evaluations a second on this machine's devices."""
    _find_modules_in(Path.cwd())
    table = study.bench(algorithms=algorithms, functions=functions, dims=dims, trials=trials)
    formats = {"evals_per_second": "{:,.0f}".format, "compile_seconds": "{:.1f}".format}
    typer.echo(table.to_string(index=False, formatters=formats))


def _load(
    paths: list[Path], suite: str | None, subtract_bias: bool, columns: list[str] | None
) -> study.Results:
    stated = ",".join(columns) if columns else None
    return study.load(*paths, suite=suite, subtract_bias=subtract_bias, columns=stated)


def _find_modules_in(*folders: Path) -> None:
    """Let `module:name` import from these folders.

    They go last on the path, so that a user's file cannot hide a library.
    """
    sys.path.extend(str(folder.absolute()) for folder in folders)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A label may not fit the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    # We report a lost scheduler in one line, where Dask would add its own traceback.
    logging.getLogger("distributed.client").addFilter(lambda record: not record.exc_info)
    try:
        with logging_redirect_tqdm():  # Warnings go above the progress bar.
            sys.exit(app(args=sys.argv[1:] or ["--help"], prog_name="jabc", standalone_mode=False))
    except typer.TyperException as error:
        _fail(f"{error.format_message()} See --help.", 2)
    except (ValueError, OSError, MemoryError) as error:
        where = [note for note in getattr(error, "__notes__", []) if note.startswith(ERROR_NOTE)]
        _fail(". ".join([str(error).rstrip("."), *where]), 1)


def _fail(message: str, code: int) -> None:
    typer.echo(f"jabc: {' '.join(message.splitlines())}", err=True)
    sys.exit(code)
