"""Deciding what each column of a table is: a number, a category, or something to leave out."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from .._errors import InputError
from .._text.names import column_keys, spellings
from .dataset import Dataset
from .source_facts import FIRST_CODE, MAX_CATEGORIES, Column

_STRAY_SHARE = 0.05  # with no more words than this among numbers, they are slips and not a category
_FEW = 20
_ADORNED = re.compile(r"[-+(<>~$€£¥ ]*\d[\d.,]*( ?[^\d\s]{1,5})?")


@dataclass
class SortedColumns:
    used: list[str] = field(default_factory=list)
    categories: dict[str, tuple[str, ...]] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)  # and why


def sort_columns(
    tables: Sequence[Dataset], named_categories: Collection[str] = ()
) -> SortedColumns:
    """The columns of the first table, judged by the cells of all. Refuses all bad ones at once."""
    keys = [column_keys(table.columns or ()) for table in tables]
    named = {key for name in named_categories for key in spellings(name)}
    if unknown := [name for name in named_categories if not spellings(name) & set(keys[0])]:
        raise InputError(f"data.categories: there is no feature column {unknown[0]}")
    positions = [{key: at for at, key in enumerate(own)} for own in keys]
    columns, bad = SortedColumns(), []
    for key, title in zip(keys[0], tables[0].columns or (), strict=True):
        places = [(t, own[key]) for t, own in zip(tables, positions, strict=True) if key in own]
        column = Column.merged([table.about.columns[position] for table, position in places])
        filled = column.numbers + column.words + column.dates
        is_named = column.is_nominal or key in named
        if not filled:
            columns.left_out[title] = "that is empty"
        elif 2 * column.dates > filled:
            columns.left_out[title] = "of dates or times"
        elif filled == column.numbers and not is_named:
            columns.used.append(title)
        elif _is_numeric(column, len(numbers := _distinct_numbers(places))) and not is_named:
            bad.append(column)
        elif reason := _too_varied(column, len(numbers), is_named):
            if _is_measured(column) and not is_named:
                bad.append(column)
            columns.left_out[title] = reason
        else:
            columns.used.append(title)
            spelt = (repr(number).removesuffix(".0") for number in numbers)
            columns.categories[title] = (*spelt, *sorted(column.categories, key=str.casefold))
    refuse_words(bad)
    return columns


def refuse_words(columns: Sequence[Column]) -> None:
    """These columns must hold numbers, and each has other text."""

    def problem(column: Column) -> str:
        more = column.words + column.dates - 1
        return column.first_word + (f" (and {more:,} more in that column)" if more else "")

    if columns:
        raise InputError(
            "; ".join(map(problem, columns)) + ". Fix the values, leave columns out with "
            "data.ignore=[NAME], make them categories with data.categories=[NAME], or name a "
            "code for a gap with data.missing=[CODE]"
        )


def _distinct_numbers(places: Sequence[tuple[Dataset, int]]) -> list[float]:
    """In order. The search ends once there are too many for a category."""
    found: set[float] = set()
    for table, position in places:
        step = table.block_rows
        for start in range(0, len(table.x) if table.about.columns[position].numbers else 0, step):
            rows = slice(start, start + step)
            cells = table.x[rows, position][table.has_label(rows)]
            found.update(set(np.unique(cells[cells < FIRST_CODE]).tolist()) - set(table.gap_codes))
            if len(found) > MAX_CATEGORIES:
                break
    return sorted(found)


def _is_numeric(column: Column, distinct_numbers: int) -> bool:
    """Whether a column with text in it is meant to hold numbers."""
    text = column.words + column.dates
    if column.numbers + column.misspelt < text - column.misspelt:
        return False
    is_rare = text <= max(1, _STRAY_SHARE * column.numbers)
    return bool(column.misspelt) or is_rare or distinct_numbers > _FEW >= len(column.texts)


def _is_measured(column: Column) -> bool:
    """Whether its text is mostly numbers with a unit, a currency or an accountant's minus."""
    return 2 * sum(bool(_ADORNED.fullmatch(t)) for t in column.texts.values()) > len(column.texts)


def _too_varied(column: Column, distinct_numbers: int, is_named: bool) -> str | None:
    distinct, filled = distinct_numbers + len(column.texts), column.numbers + column.words
    example = f" (such as {next(iter(column.texts.values()))[:40]!r})" if column.texts else ""
    if distinct > MAX_CATEGORIES:
        return f"with over {MAX_CATEGORIES:,} different values{example}"
    if distinct > max(filled / 2, 4) and not is_named:
        return f"with a new value in most rows{example}"
    return None
