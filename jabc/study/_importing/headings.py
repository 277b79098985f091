"""What one column's heading means by itself, before the other columns are considered.

People head the same column in many ways, such as "Func", "fid" or "Problem no.". The vocabulary is
all here, and `header` settles the cases in which several columns claim one role.
"""

import re
from collections.abc import Mapping
from typing import NamedTuple

from jabc.study._importing.reading import named_function

# The synonyms of each key. Those after the bar are weak, and yield to any other column's claim.
_KEYS = {
    "algorithm": "algorithms alg algo method optimizer optimiser solver algorithmname",
    "function": "functions func fun fn funcid functionid fid | f problem benchmark no",
    "dim": "dims dimension dimensions ndim | d",
    "trial": "run runid trialid rep repeat repetition | runs trials seed",
    "nfev": "fes nfe evals evaluations",
    "milestone": "checkpoint",
    "iteration": "iterations iter generation generations gen epoch step cycle",
    "statistic": "statistics stat stats metric measure criteria",
    "suite": "",
    "violation": "",
    "goal": "",
}
KEYS = tuple(_KEYS)
_LABELS = {"name", "id", "no", "number"}  # These may follow a key, as in "Solver name".
_ERRORS = {"error", "errors", "err"}
_VALUES = {"value", "val", "fitness", "fit", "result"}
_MEANS = {"mean", "means", "avg", "average", "ave"}
_DEVIATIONS = {"std", "sd", "stdev", "stddev", "deviation"}
_OTHER_STATISTICS = {"worst", "median", "max", "iqr", "sem", "var", "variance", "rank"}
_LEAST = {"best", "min"}  # A trial's best error is its result, whereas a summary's is one of many.
_FILLERS = {"final", "standard", "dev", "of", "and"}
_RESULT_WORDS = _ERRORS | _VALUES | _MEANS | _DEVIATIONS | _OTHER_STATISTICS | _LEAST | _FILLERS
_NOT_RESULTS = {"time", "times", "runtime", "seconds", "secs", "sec", "elapsed", "duration", "cpu"}
_NOT_RESULTS |= {"success", "pvalue", "optimum", "bias"}
_NOT_BY_THEMSELVES = {"p", "name", "sign", "ideal", "index", "unnamed", "id"}
_COMPOUND = re.compile(r"(final|best|mean|standard)(?=error|fitness|std|sd|deviation)")
_DIM = re.compile(
    r"(?<![a-z\d])(?:(?:d|dim|dimensions?)[\s_=:#-]*(\d+)|(\d+)[\s_-]*(?:d|dims?|dimension(?:s|al)?)(?![a-z]))",
    re.IGNORECASE,
)
_TRIAL = re.compile(r"(?:run|trial)[\s_#-]*(\d+)", re.IGNORECASE)


class Meaning(NamedTuple):
    """What a heading says that its column holds.

    `role` is a key such as "dim", or "error", "mean", "std" or "skip". It is "numbers" if the
    heading only names whose results they are, as "F1" or "jSO" does.
    """

    role: str
    strength: int = 0  # Of two columns for one role, the stronger one gets it.
    gives: Mapping[str, str] = {}  # keys with their values, as {"function": "F1"}
    is_least: bool = False  # whether the heading says "best" or "min"


SKIP = Meaning("skip")


def meaning(heading: str) -> Meaning:
    """Interpret a heading. One that is not recognised is taken for an algorithm's name."""
    if named_function(heading):
        return Meaning("numbers", gives={"function": heading})
    if match := _TRIAL.fullmatch(heading):
        return Meaning("numbers", gives={"trial": match[1]})
    words = _words(heading)
    if key := _key("".join(words)):
        return key
    labelled = _key("".join(words[:-1])) if _LABELS & {*words[-1:]} else None
    if labelled and labelled.role in ("algorithm", "function", "trial"):
        return Meaning(labelled.role)
    bare = not words or words[0] in _NOT_BY_THEMSELVES & {words[-1], "unnamed"}
    if bare or _NOT_RESULTS & {*words, "".join(words)}:
        return SKIP
    if statistic := _statistic(words):
        return statistic
    if words[-1] in _RESULT_WORDS:  # as in "jSO mean"
        for gap in re.finditer(r"[\s_:.(-]+", heading):
            if gap.start() and (statistic := _statistic(_words(heading[gap.end() :]))):
                return statistic._replace(gives={"algorithm": heading[: gap.start()]})
    return Meaning("numbers", gives={"algorithm": heading})


def dim_in(text: str) -> int | None:
    """The dimension in a text such as "D = 10" or "30D", if it gives exactly one."""
    dims = {int(before or after) for before, after in _DIM.findall(text)}
    return dims.pop() if len(dims) == 1 else None


def with_dim(heading: str) -> Meaning:
    """Interpret a heading that may also give the dimension of its results, as "Mean_D10" does."""
    spaced = re.sub(r"(?<=[a-z])(?=D\d|\d+D)", " ", heading)
    if not (dim := dim_in(spaced)):
        return meaning(heading)
    rest = re.sub(r"[(\[]\W*[)\]]", "", _DIM.sub("", spaced)).strip(" _-,:@/")
    found = meaning(rest) if rest else Meaning("numbers")
    return SKIP if found.role in KEYS else found._replace(gives={**found.gives, "dim": str(dim)})


def statistic_in(text: str) -> str | None:
    """Read a field that says what its row holds, as "error", "mean", "std", "skip" or None."""
    role = meaning(text.strip()).role if text.strip() else None
    return role if role in ("error", "mean", "std", "skip") else None


def _words(heading: str) -> list[str]:
    """Split a heading into lower-case words, including those of "finalError" and "besterror"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", heading).lower()
    return re.findall(r"[^\W_]+", _COMPOUND.sub(r"\1 ", spaced))


def _key(word: str) -> Meaning | None:
    """The key that this word names, if any. The less ambiguous the word, the stronger its claim."""
    for key, words in _KEYS.items():
        synonyms, _, weak = words.partition("|")
        for strength, names in enumerate((weak, synonyms, key)):
            if word in names.split():
                return Meaning(key, strength)
    return None


def _statistic(words: list[str]) -> Meaning | None:
    """The statistic that a heading names, if all its words are words for results."""
    used = set(words)
    if not used <= _RESULT_WORDS or used <= _FILLERS:
        return None
    strength = 0 if used & _VALUES and not used & _ERRORS else 1
    if used & _OTHER_STATISTICS:
        return SKIP
    if used & (_MEANS | _DEVIATIONS):
        return Meaning("mean" if used & _MEANS else "std", strength + bool(used & _ERRORS))
    if not used & (_ERRORS | _VALUES):
        return SKIP
    return Meaning("error", strength + (words == ["error"]), is_least=bool(used & _LEAST))
