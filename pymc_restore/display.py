"""Numbers and tables with only the digits that mean something."""

import html
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

_MOST_DECIMALS = 9
_FEW_ROWS, _FEW_COLUMNS = 60, 8


def to_precision(value: float, error: float) -> str:
    """Write a value down to the second digit of its error, or to six digits if it has none."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:.6g}"
    decimals = 1 - math.floor(math.log10(float(f"{error:.2g}")))
    if abs(decimals) > _MOST_DECIMALS:
        spare = math.floor(math.log10(max(abs(value), error))) + decimals
        return f"{value:.{min(spare, 15)}e}"
    return f"{value:z.{max(decimals, 0)}f}"


def with_error(value: float, error: float) -> str:
    """Write a value and its standard error."""
    return f"{to_precision(value, error)} +- {to_precision(error, error)}"


def html_rows(rows: Mapping[str, str]) -> str:
    """Return an HTML table with a heading at the start of each row."""
    cell = '<{0} style="text-align: left">{1}</{0}>'.format
    lines = (
        f"<tr>{cell('th', html.escape(name))}{cell('td', html.escape(text))}</tr>"
        for name, text in rows.items()
    )
    return f"<table>{''.join(lines)}</table>"


def html_list(title: str, items: Sequence[str]) -> str:
    """Return a titled HTML list, or nothing if there are no items. Backticks mark code."""

    def marked(item: str) -> str:
        pieces = html.escape(item).split("`")
        return "".join(f"<code>{x}</code>" if i % 2 else x for i, x in enumerate(pieces))

    lines = "".join(f"<li>{marked(item)}</li>" for item in items)
    return f"<p><b>{title}</b></p><ul>{lines}</ul>" if items else ""


class Table(pd.DataFrame):
    """A DataFrame that holds every digit, and shows those that its errors support.

    Anything made from it is a plain DataFrame, since the errors would no longer apply.
    """

    _metadata = ["_errors"]

    @classmethod
    def of(cls, frame: pd.DataFrame, errors: Mapping[str, Any]) -> "Table":
        """Wrap a frame, given the error of some columns: one for each row, or one for all."""
        table = cls(frame)
        table._errors = pd.DataFrame(errors, frame.index, dtype=float)
        return table

    def _shown(self) -> pd.DataFrame:
        errors = getattr(self, "_errors", pd.DataFrame())
        if not (errors.index.is_unique and self.columns.is_unique):
            return pd.DataFrame(self)
        errors = errors.reindex(self.index)
        columns = {
            name: list(map(to_precision, column, errors[name]))
            if name in errors and column.dtype == np.float64
            else column
            for name, column in self.items()
        }
        return pd.DataFrame(columns, self.index)

    def __repr__(self) -> str:
        if len(self.columns) <= _FEW_COLUMNS and 0 < len(self) <= _FEW_ROWS:
            return self._shown().to_string()  # pandas would cut long names, and repeat them
        # In a narrow terminal, pandas would drop the columns in the middle.
        with pd.option_context("display.max_columns", pd.get_option("display.max_columns") or 20):
            return repr(self._shown())

    def _repr_html_(self) -> str | None:
        return self._shown()._repr_html_()
