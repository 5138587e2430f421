import ast

import pytest
from toy import ROOT

pytestmark = pytest.mark.quick

PACKAGE = ROOT / "daskmem"
LAYERS = [
    *("version", "base", "sky", "kernels", "io", "engine", "stages", "run", "result"),
    *("simulator", "report", "api", "command", "__main__", "__init__"),
]
FLOWS = {
    "kernels": (
        "jit",
        "simd",
        "linear",
        "sphere",
        "noise",
        "local",
        "agreement",
        "per_mode",
        "priors",
        "coupled",
        "spectra",
        "tensors",
    ),
    "io": ("fits_files", "unpacking", "tables", "maps", "store", "sacc_file"),
    "stages": (
        *(
            "requests",
            "deprojection",
            "coverage",
            "job",
            "regrid",
            "budget",
            "disk",
            "stage",
            "schedule",
            "diffusion",
            "ingest",
            "footprint",
            "spectra",
            "channels",
            "noise",
        ),
        *(
            "needlets",
            "shares",
            "agreement",
            "filling",
            "separator",
            "local",
            "priors",
            "per_mode",
            "coupled",
            "checks",
            "estimates",
            "analysis",
            "tensors",
            "bandpowers",
            "outputs",
        ),
        "pipeline",
    ),
}
KEPT_APART = {
    "sky": ("dask", "zarr", "pathlib"),
    "kernels": ("dask", "zarr", "pathlib", "daskmem.sky"),  # Numba's cache is tied to kernels/ alone
    "engine": ("daskmem.sky", "daskmem.kernels.per_mode"),
    "run": ("daskmem.engine.tasks", "daskmem.engine.runner"),
    "report": ("daskmem.simulator",),
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (prefix + alias.name for alias in node.names)


@pytest.mark.parametrize("layer", sorted({path.stem for path in PACKAGE.iterdir()} - {"__pycache__", "py"}))
def test_imports_go_one_way(layer):
    paths = [*PACKAGE.glob(f"{layer}/**/*.py"), *PACKAGE.glob(f"{layer}.py")]
    assert paths
    for path in paths:
        for module in imports(path):
            package, *rest = module.split(".")
            assert package != "daskmem" or LAYERS.index(rest[0]) <= LAYERS.index(layer), (path, module)
            assert not any(f"{module}.".startswith(f"{no}.") for no in KEPT_APART.get(layer, ())), (
                path,
                module,
            )


@pytest.mark.parametrize("layer", FLOWS)
def test_imports_within_a_layer_follow_the_flow(layer):
    order = ["__init__", *FLOWS[layer]]
    for path in PACKAGE.glob(f"{layer}/**/*.py"):
        own = order.index(path.relative_to(PACKAGE / layer).parts[0].removesuffix(".py"))
        for module in imports(path):
            if module.startswith(f"daskmem.{layer}."):
                assert order.index(module.split(".")[2]) <= own, (path, module)
