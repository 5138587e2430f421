"""Tasks, products and their keys, the runner, and blocked transforms. It knows nothing of the method.

The names here are those that a recipe is written with.
"""

from daskmem.engine.plan import Plan
from daskmem.engine.products import Draft, Product, Sealed, Summary
from daskmem.engine.recipes import in_one_task
from daskmem.engine.streaming import Reader, Writer, read_rows
from daskmem.engine.tasks import barrier, shared, task, total
from daskmem.engine.transforms import analysis, synthesis

__all__ = ["Draft", "Plan", "Product", "Reader", "Sealed", "Summary", "Writer", "analysis", "barrier"]
__all__ += ["in_one_task", "read_rows", "shared", "synthesis", "task", "total"]
