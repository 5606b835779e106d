"""Notice when a column that is not used shows that the rows are not of one quantity."""

from collections.abc import Collection

import numpy as np

from saltus.errors import ModelError
from saltus.fitting.tables.table import Table, groups
from saltus.fitting.tables.text import folded, is_missing, is_number

REPLICATE_NAMES = ("replicate", "rep", "run", "trajectory", "well", "cell", "cell id")
_QUANTITY_NAMES = ("species", "variable", "observable", "gene", "analyte", "quantity", "measure")


def pooling_doubt(
    table: Table,
    column: int,
    rows: np.ndarray,
    values: np.ndarray,
    place: np.ndarray,
    outputs: Collection[str],
) -> str | None:
    """A doubt, if the column sorts `rows` into groups that differ at one time and condition."""
    name = folded(table.header[column])
    if set(name.split()) & {*REPLICATE_NAMES, "sample", "repeat", "trial"}:
        return None
    distinct, group = np.unique(table.columns[column][rows], return_inverse=True)
    labels = distinct.astype(str)
    long = f"In a long table, pass long=({table.header[column]!r}, the column of values). "
    finding = (
        f"{table.label}: rows that differ in the column {table.title(column)} "
        f"({', '.join(labels[:3])}{', ...' * (len(labels) > 3)}) count as one quantity. "
        f"{'' if table.taken_from else long}Pass the column in params= if it is a condition, or "
        "as replicate= if it names runs; drop it if it does not matter."
    )
    if len({*map(folded, labels)} & {*map(folded, outputs)}) > 1:
        raise ModelError(finding)
    cell = groups([place, group])
    sizes, places = np.bincount(cell), len(np.unique(place))
    # Another measured column also differs from row to row, but its values do not recur evenly.
    many = 2 * len(sizes) >= places * max(len(labels), 3) and len(labels) <= len(cell) / 2
    even = len(labels) <= 12 and np.mean(sizes == np.median(sizes)) > 0.75
    splits = many and (even or not all(is_number(k) or is_missing(k) for k in labels))
    differing = (_groups_differ(one, place, cell) for one in values.T)
    named = name in _QUANTITY_NAMES and len(labels) > 1
    return finding if named or (splits and any(differing)) else None


def _groups_differ(values: np.ndarray, place: np.ndarray, cell: np.ndarray) -> bool:
    """The F test of `cell` within `place`. With one row in each cell, nothing says they agree."""
    from scipy.special import fdtrc

    def scatter(labels: np.ndarray) -> tuple[float, int]:
        distinct, label = np.unique(labels[present], return_inverse=True)
        means = np.bincount(label, values[present]) / np.bincount(label)
        return np.sum((values[present] - means[label]) ** 2), len(label) - len(distinct)

    present = ~np.isnan(values)
    (total, degrees), (within, pure) = scatter(place), scatter(cell)
    if not (within > 0 and degrees > pure):
        return total > within
    return fdtrc(degrees - pure, pure, (total / within - 1) * pure / (degrees - pure)) < 1e-3
