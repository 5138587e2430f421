"""One key of a drafted run file, with where its value came from."""

from typing import Any, NamedTuple

from daskmem.run.drafting.files import Found
from daskmem.run.schema import QUESTION


class Line(NamedTuple):
    key: str
    value: Any
    remark: str = ""


def reference(file: Found, role: str) -> Any:
    """A path, or a table with its further keys; or a list of them, one for each Stokes parameter."""
    if file.members:
        return [reference(member, role) for member in file.members]
    keys = {"column": file.holds[role], "ordering": QUESTION if file.lacks_ordering else None}
    stated = {key: value for key, value in keys.items() if value}
    return {"file": file.path, **stated} if stated else file.path
