"""The flat file of Distance (Miller et al. 2019), which has a row for each detection.

A sample that saw nothing has one row, with no distance. The file does not say what its units are.
"""

from collections.abc import Iterable

from simbench.surveys.files import ProgramTable, RawFile

_HEADERS = {
    "sample.label": "sample",
    "region.label": "region",
    "size": "count",
    "distbegin": "distance_from",
    "distend": "distance_to",
}


def is_flat_file(headers: Iterable[str]) -> bool:
    return "sample.label" in map(_as_in_distance, headers)


def read_distances(file: RawFile) -> ProgramTable | None:
    """Its other headers, such as Effort and Area, are the names of their roles already."""
    if not is_flat_file(file.table.columns):
        return None
    spelt = {_as_in_distance(name): name for name in file.table.columns}
    roles = {role: spelt[name] for name, role in _HEADERS.items() if name in spelt}
    table = file.table
    if "distance_from" in roles and "distance_to" in roles and "distance" in spelt:
        table = table.drop(spelt["distance"])  # beside bands, it only holds their middles
    return ProgramTable(table, "a flat file of Distance", roles=roles)


def _as_in_distance(header: str) -> str:
    return header.casefold().replace("_", ".").replace(" ", ".")
