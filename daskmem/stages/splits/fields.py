"""Each field's half-difference: what the run's weights make of the channels'."""

from daskmem.engine.products import Product
from daskmem.stages.context import Context
from daskmem.stages.footprint.cut import sky_fraction
from daskmem.stages.noise.splits import differences
from daskmem.stages.passage import alm_product, fields_product, local_products


def cut_alm(context: Context) -> list[Product]:
    """difference_alm of a cut sky, which had to wait for the filling's weights."""
    return [alm_product(context, "difference_alm", differences(context))] if sky_fraction(context) < 1 else []


def local_fields(context: Context) -> list[Product]:
    return local_products(context, "difference_local", "difference_alm")


def all_fields(context: Context) -> list[Product]:
    inputs = "difference_alm", context.get("difference_local")
    return [fields_product(context, "half_difference", *inputs, about_the_data=True)]
