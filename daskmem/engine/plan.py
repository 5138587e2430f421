"""How work is cut into chunks and tasks."""

from dataclasses import dataclass, replace

PIXEL_QUANTUM = 2**12  # pixel chunks are multiples of this


@dataclass(frozen=True)
class Plan:
    """With `split`, a transform is many tasks that meet in scratch chunks (ring_block, order_block).

    Without it, a transform is one task on `threads` threads.
    """

    workers: int
    pixel_chunk: int
    mode_chunk: int
    split: bool
    ring_block: int
    order_block: int
    threads: int = 1

    def halved(self) -> "Plan":
        return replace(
            self,
            pixel_chunk=max(self.pixel_chunk // 2, PIXEL_QUANTUM),
            mode_chunk=max(self.mode_chunk // 2, 2**8),
            ring_block=max(self.ring_block // 2, 8),
            order_block=max(self.order_block // 2, 8),
        )


def format_bytes(count: float) -> str:
    """Rounded up, so that the figure in a refusal is enough."""
    if count < 1e9:
        return f"{-(-count // 1e6):.0f} MB"
    return f"{-(-count // 1e8) / 10:.1f} GB"
