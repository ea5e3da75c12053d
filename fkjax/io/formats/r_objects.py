"""R's data frames among the objects that `rdata` has parsed.

Only frames are converted, column by column, so that a function or a model beside them does no harm.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fkjax.io import cells

_VECTORS = ("LGL", "INT", "REAL", "STR")
_TIME_UNITS = {"Date": "D", "POSIXct": "s"}
_NULLABLE = {"i": "Int64", "b": "boolean"}


@dataclass(frozen=True)
class Node:
    parsed: Any
    convert: Callable[[Any], Any]

    @property
    def kind(self) -> str:
        return str(self.parsed.info.type.name)

    def values(self) -> Any:
        """Of a vector, without any meaning that its attributes give it."""
        info = replace(self.parsed.info, object=False)
        return self.convert(replace(self.parsed, attributes=None, info=info))

    def attribute(self, name: str) -> "Node | None":
        return dict(self._pairs(self.parsed.attributes)).get(name)

    def listed(self, name: str) -> list[Any]:
        """The values of an attribute."""
        found = self.attribute(name)
        return found.values().tolist() if found and found.kind in _VECTORS else []

    def members(self) -> list[tuple[str, "Node"]]:
        """Of a workspace, a list or a data frame."""
        if self.kind != "VEC":
            return list(self._pairs(self.parsed))
        names = self.listed("names") or range(1, len(self.parsed.value) + 1)
        pairs = zip(names, self.parsed.value, strict=True)
        return [(str(name), Node(each, self.convert)) for name, each in pairs]

    def _pairs(self, pairs: Any) -> Iterator[tuple[str, "Node"]]:
        while pairs is not None and pairs.info.type.name == "LIST":
            yield str(self.convert(pairs.tag)), Node(pairs.value[0], self.convert)
            pairs = pairs.value[1]


def frames_in(root: Node) -> dict[str, Node]:
    """By name. A file that is one frame gives it no name."""
    found = [("", root)] if _is_frame(root) else root.members()
    return {name: node for name, node in found if _is_frame(node)}


def _is_frame(node: Node) -> bool:
    return node.kind == "VEC" and "data.frame" in node.listed("class")


def converted(frame: Node) -> tuple[pd.DataFrame, dict[str, dict[Any, str]]]:
    """With the value labels of its columns. Two may have one name."""
    members, names = frame.members(), frame.listed("row.names")
    rows = abs(names[1]) if len(names) == 2 and names[0] is None else len(names)
    columns = {place: _column(node, rows) for place, (_, node) in enumerate(members)}
    table = pd.DataFrame(columns, range(rows)).set_axis([name for name, _ in members], axis=1)
    return table, {name: labels for name, node in members if (labels := _labels(node))}


def column_labels(frame: Node) -> dict[str, str]:
    """As haven and Hmisc keep them."""
    return {name: x[0] for name, node in frame.members() if (x := node.listed("label"))}


def _column(node: Node, rows: int) -> pd.Series:
    if node.kind not in _VECTORS or len(values := node.values()) != rows:
        return pd.Series([cells.COMPOUND] * rows, dtype=object)
    classes = node.listed("class")
    absent, values = np.ma.getmaskarray(values), np.ma.getdata(values)
    if "integer64" in classes:  # which are kept in the bits of a double
        values = values.astype(np.float64).view(np.int64)
        absent = values == np.iinfo(np.int64).min
    if "factor" in classes:
        return pd.Series(np.array([None, *node.listed("levels")], object)[values * ~absent])
    series = pd.Series(
        values, dtype=_NULLABLE.get(values.dtype.kind, object if node.kind == "STR" else float)
    )
    absent = absent | series.isin(node.listed("na_values")).to_numpy(bool)
    if len(ends := node.listed("na_range")) == 2 and node.kind != "STR":
        absent |= (values >= ends[0]) & (values <= ends[1])
    series = series.mask(absent)
    for unit in (_TIME_UNITS[name] for name in classes if name in _TIME_UNITS):
        return pd.to_datetime(series.astype(float), unit=unit, errors="coerce")
    return series


def _labels(node: Node) -> dict[Any, str]:
    """As haven keeps them, or foreign."""
    labels = node.attribute("labels") or node.attribute("value.labels")
    if labels is None or labels.kind not in _VECTORS or "factor" in node.listed("class"):
        return {}
    return dict(zip(labels.values().tolist(), labels.listed("names"), strict=False))
