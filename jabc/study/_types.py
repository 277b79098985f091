"""The forms that a study's options may take, for type checkers and for readers."""

from collections.abc import Callable, Iterable, Mapping
from typing import Protocol, TypeAlias

from jabc._common.types import AskTell, Count

# A whole number, which may also be text, as it is on the command line.
CountOrText: TypeAlias = Count | str
# One number or name, text that lists several ("1-5,9"), or a collection of those.
Selection: TypeAlias = CountOrText | Iterable[CountOrText]

# A name with its settings, an algorithm, its class, or a plain function that runs one trial.
AlgorithmSource: TypeAlias = str | AskTell | Callable[..., object]
Labelled: TypeAlias = Mapping[str, AlgorithmSource]
Algorithms: TypeAlias = str | Labelled | Iterable[str | Labelled]


class DaskClient(Protocol):
    """A `distributed.Client`, described by its methods because Dask may not be installed."""

    @property
    def submit(self) -> Callable[..., object]: ...

    @property
    def nthreads(self) -> Callable[..., object]: ...
