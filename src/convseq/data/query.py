"""Queries on unit metadata, such as ``quality == 'good' and rate > 0.1``.

``DataFrame.query`` can call functions. Queries are stored in results files and used again from
there, so they are walked here instead, and can only compare.
"""

import ast
import operator
import re
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from convseq.errors import ConvSeqError, listing

_COMPARISONS: dict[type, Any] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.In: lambda column, values: column.isin(values),
    ast.NotIn: lambda column, values: ~column.isin(values),
}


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
                return ~value(part)
            case ast.Compare(left=left, ops=ops, comparators=rest):
                terms = [value(term) for term in (left, *rest)]
                pairs = zip(ops, terms, terms[1:], strict=False)
                return reduce(operator.and_, (_COMPARISONS[type(op)](a, b) for op, a, b in pairs))
        return ast.literal_eval(node)

    try:
        answer = value(ast.parse(text.strip(), mode="eval").body)
        if pd.api.types.is_bool_dtype(answer):
            return np.flatnonzero(answer.fillna(False).to_numpy(bool))
    except (SyntaxError, ValueError, TypeError, KeyError, AttributeError, IndexError):
        pass
    raise ConvSeqError(
        f"The unit query {query!r} cannot be read. Compare columns with values of their own "
        "type, as in \"quality == 'good' and depth < 900\"."
    )
