"""Queries on unit metadata, such as ``quality == 'good' and rate > 0.1``.

``DataFrame.query`` can call functions. Queries are stored in results files and used again from
there, so they are walked here instead, and can only compare.
"""

import ast
import operator
import re
import textwrap
import warnings
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from convseq.errors import ConvSeqError, listing

_COMPARISONS: dict[type, Any] = {
    ast.Eq: lambda first, second: _equal(first, second),
    ast.NotEq: lambda first, second: ~_equal(first, second),
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.In: lambda first, second: _among(first, second),
    ast.NotIn: lambda first, second: ~_among(first, second),
}


def as_words(value: Any) -> Any:
    """Labels compare by their words, whatever their case, padding or storage."""
    if isinstance(value, pd.Series):
        return value if value.dtype.kind in "biuf" else value.astype(object).map(as_words)
    if isinstance(value, (list, tuple, set, np.ndarray)):
        return [as_words(item) for item in value]
    value = value.decode("utf-8", "replace") if isinstance(value, bytes) else value
    return value.strip().casefold() if isinstance(value, str) else value


def _equal(first: Any, second: Any) -> Any:
    """A unit with a list of labels equals each of them."""
    if isinstance(first, pd.Series) and isinstance(second, pd.Series):
        return as_words(first) == as_words(second)
    column, value = (first, second) if isinstance(first, pd.Series) else (second, first)
    return _among(column, [value])


def _among(first: Any, second: Any) -> Any:
    if isinstance(second, pd.Series):
        return _equal(second, first)
    return as_words(first).explode().isin(as_words(second)).groupby(level=0).any()


def matching_rows(metadata: pd.DataFrame, query: str) -> np.ndarray:
    """The positions of the rows for which the query holds."""
    columns = {"unit_id": metadata.index.to_series(), **{str(k): v for k, v in metadata.items()}}
    quoted = re.findall(r"`([^`]*)`", query)
    text = re.sub(r"`([^`]*)`", lambda match: f"_quoted{quoted.index(match[1])}", query)
    text = re.sub(
        r"""("[^"]*"|'[^']*')|[&|]""", lambda m: m[1] or {"&": " and ", "|": " or "}[m[0]], text
    )

    def value(node: ast.expr) -> Any:
        match node:
            case ast.Name(id=name):
                name = quoted[int(name[7:])] if name.startswith("_quoted") else name
                if name not in columns:
                    raise ConvSeqError(
                        f"The units have no column {name!r}. Query one of: {listing(columns, 30)}."
                    )
                return columns[name].reset_index(drop=True)
            case ast.BoolOp(op=op, values=parts):
                return reduce(
                    operator.and_ if isinstance(op, ast.And) else operator.or_, map(value, parts)
                )
            case ast.UnaryOp(op=ast.Not() | ast.Invert(), operand=part):
                flags = value(part)  # 0 and 1 serve as flags too
                return ~(flags.astype(bool) if flags.isin([0, 1]).all() else flags)
            case ast.Compare(left=left, ops=ops, comparators=rest):
                terms = [value(term) for term in (left, *rest)]
                pairs = zip(ops, terms, terms[1:], strict=False)
                return reduce(operator.and_, (_COMPARISONS[type(op)](a, b) for op, a, b in pairs))
        return ast.literal_eval(node)

    try:
        with warnings.catch_warnings(action="ignore"):
            answer = value(ast.parse(text.strip(), mode="eval").body)
        if isinstance(answer, pd.Series) and (
            pd.api.types.is_bool_dtype(answer) or answer.isin([0, 1]).all()
        ):
            return np.flatnonzero(answer.fillna(False).to_numpy(bool))
    except (
        SyntaxError,
        ValueError,
        TypeError,
        KeyError,
        AttributeError,
        IndexError,
        OverflowError,
        RecursionError,
        MemoryError,
    ):
        pass
    raise ConvSeqError(
        f"The query {textwrap.shorten(query, 80)!r} in units (--units) cannot be read. Compare "
        "columns with values of their own "
        "type, as in \"quality == 'good' and depth < 900\"."
    )
