"""The roles that the user gives to columns, as in `--columns error=final_error,trial=run`.

They override what we would infer from the headings, and so settle a table that is ambiguous.
"""

import re
from collections.abc import Mapping

from jabc._files.csv_parsing import position_among

ROLES = (
    *("algorithm", "function", "dim", "trial", "error", "mean", "std", "nfev", "milestone"),
    *("statistic", "suite", "goal", "violation", "skip"),
)


class Columns:
    """The user's roles for columns, which apply to every table of one `load`.

    A heading that one table lacks may belong to another. So each table reports its headings to
    `met`, and `check` refuses a heading only after all the tables have been read.
    """

    def __init__(self, given: str | Mapping[str, str | int] | None = None) -> None:
        if isinstance(given, str):
            parts = re.split(r",(?=\s*\w+\s*=)", given)
            pairs = [part.partition("=")[::2] for part in parts]
        else:
            pairs = [(role, str(heading)) for role, heading in (given or {}).items()]
        self.stated = [(role.strip().lower(), heading.strip()) for role, heading in pairs]
        for role, heading in self.stated:
            if role not in ROLES or not heading:
                form = "columns takes role=heading, as in error=final_error,trial=run"
                raise ValueError(f"{form}, not {role}={heading}; the roles are {', '.join(ROLES)}")
            if role != "skip" and [role for role, _ in self.stated].count(role) > 1:
                raise ValueError(f"columns gives {role} twice: give it once")
        self.roles = {role for role, _ in self.stated}
        # No heading is a number, so a number is the value for a table without that column.
        self.constants = {
            r: int(h) for r, h in self.stated if r in ("dim", "function") and h.isdecimal()
        }
        self._unmet = [
            h for r, h in self.stated if r not in self.constants and not self.counts_rows(r)
        ]
        self._headings: dict[str, None] = {}

    def counts_rows(self, role: str) -> bool:
        """Whether the user says that each row is one trial or milestone, as in `trial=row`."""
        return role in ("trial", "milestone") and (role, "row") in self.stated

    def skipped(self, headings: list[str]) -> set[int | None]:
        """The places of the columns that the user has asked to leave out."""
        return {position_among(headings, h) for role, h in self.stated if role == "skip"}

    def met(self, headings: list[str]) -> None:
        """Record the headings of a table that has been found."""
        self._unmet = [h for h in self._unmet if position_among(headings, h) is None]
        self._headings |= dict.fromkeys(filter(None, headings))

    def check(self) -> None:
        """Refuse a heading that the user has named and that no table had."""
        if self._unmet:
            known = ", ".join(map(repr, list(self._headings)[:30])) or "none"
            raise ValueError(
                f"no table has a column {self._unmet[0]!r}; their headings are {known}"
            )
