"""How work is cut into chunks and tasks. It changes results only by rounding, so it is in no key."""

from dataclasses import dataclass, replace
from typing import Any

from daskmem.io.store.layout import Axis, Layout
from daskmem.kernels.sphere.modes import Span, mode_count, spans

PIXEL_QUANTUM = 2**12  # pixel chunks are multiples of this
_REDUCING_TASKS = 256  # each returns arrays by l, so their number is capped
_LIGHT_TASKS_A_WORKER = 3


@dataclass(frozen=True)
class Plan:
    """If `blocked`, a transform is many tasks that meet in scratch chunks (ring_block, order_block).

    Otherwise a transform is one task on `threads` threads. With `by_channel`, so is a light pass over a
    channel's pixels: its chunks would cost a cluster's scheduler a good part of what they cost the workers.
    """

    workers: int
    pixel_chunk: int
    mode_chunk: int
    blocked: bool
    ring_block: int
    order_block: int
    threads: int = 1
    by_channel: bool = False

    def pixel_spans(self, nside: int) -> list[Span]:
        return spans(12 * nside**2, self.pixel_chunk)

    def mode_spans(self, lmax: int) -> list[Span]:
        return spans(mode_count(lmax), self.mode_chunk)

    def mode_span_groups(self, lmax: int, heavy: bool = False) -> list[list[Span]]:
        """The chunks of modes, dealt out to tasks that each return a sum. Light work needs only a few."""
        chunks = self.mode_spans(lmax)
        count = min(
            len(chunks), _REDUCING_TASKS, len(chunks) if heavy else _LIGHT_TASKS_A_WORKER * self.workers
        )
        return [chunks[len(chunks) * i // count : len(chunks) * (i + 1) // count] for i in range(count)]

    def map_layout(self, nside: int, dtype: Any, spin: int = 0, **rows: int) -> Layout:
        """Pixels on the last axis, and a chunk to each row of any other."""
        return _by_rows(
            dtype, {"stokes": 2, **rows} if spin else rows, Axis("pixel", 12 * nside**2, self.pixel_chunk)
        )

    def mode_layout(self, lmax: int, dtype: Any = complex, spin: int = 0, **rows: int) -> Layout:
        return _by_rows(
            dtype, {"part": 2, **rows} if spin else rows, Axis("mode", mode_count(lmax), self.mode_chunk)
        )

    def halved(self) -> "Plan":
        return replace(
            self,
            pixel_chunk=max(self.pixel_chunk // 2, PIXEL_QUANTUM),
            mode_chunk=max(self.mode_chunk // 2, 2**8),
            ring_block=max(self.ring_block // 2, 8),
            order_block=max(self.order_block // 2, 8),
        )


def _by_rows(dtype: Any, rows: dict[str, int], last: Axis) -> Layout:
    return Layout(dtype, (*(Axis(name, length, 1) for name, length in rows.items()), last))


def format_bytes(count: float) -> str:
    """Rounded up, so that the figure in a refusal is enough."""
    if count < 1e9:
        return f"{-(-count // 1e6):.0f} MB"
    return f"{-(-count // 1e8) / 10:.1f} GB"
