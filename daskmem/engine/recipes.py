"""Recipes for the common kinds of product, which leave a stage only its arithmetic to write."""

from collections.abc import Callable
from typing import IO, Any

from dask.delayed import Delayed
from fastcrc.crc32 import iscsi as crc32c

from daskmem.engine.products import Draft, Summary
from daskmem.engine.tasks import barrier, extended, task
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.folder import Folder
from daskmem.io.store.layout import Layout
from daskmem.kernels.sphere.modes import Span


def in_one_task(
    draft: Draft, layouts: dict[str, Layout], function: Callable[..., Any], *inputs: Any, **tasks: Any
) -> Delayed:
    """For small results: `function(*inputs, **tasks)` returns the arrays by name, and the summary."""
    targets = {name: draft.array(name, layout) for name, layout in layouts.items()}
    return extended(task(function, *inputs, **tasks), _save, targets)


def _save(targets: dict[str, StoredArray], values: dict[str, Any]) -> Summary:
    for name, target in targets.items():
        target[:] = values[name]
    return {name: value for name, value in values.items() if name not in targets}


def pixel_by_pixel(
    draft: Draft, nside: int, dtype: Any, function: Callable[..., Any], *inputs: Any
) -> Delayed:
    """For a map T (pixel) of which `function(*inputs, pixels)` gives any span."""
    target = draft.array("T", draft.plan.map_layout(nside, dtype))
    return barrier([task(_put, target, function, inputs, pixels) for pixels in draft.plan.pixel_spans(nside)])


def _put(target: StoredArray, function: Callable[..., Any], inputs: tuple[Any, ...], pixels: Span) -> None:
    target.put(pixels, function(*inputs, pixels))


def as_file(draft: Draft, name: str, function: Callable[..., None], *inputs: Any) -> Delayed:
    """For a file beside the store, which `function(file, *inputs)` writes from start to end."""
    return task(_write, *draft.file(name), function, inputs)


def _write(folder: Folder, name: str, function: Callable[..., None], inputs: tuple[Any, ...]) -> Summary:
    with folder.writing(name, create=False) as file:
        function(summed := _Summed(file), *inputs)
    return {"crc32c": summed.checksum}


class _Summed:
    def __init__(self, file: IO[bytes]) -> None:
        self._file, self.checksum = file, 0

    def write(self, content: bytes | memoryview) -> None:
        self.checksum = crc32c(content, self.checksum)
        self._file.write(content)
