"""Check that a change leaves every output as an earlier commit made it.

    git worktree add ../earlier 8bc7512
    python tests/by_hand/against_a_release.py ../earlier /tmp/compared [run ...]

Each run is made by both trees, and other maps are applied to it. This tree also applies them to the earlier
tree's store. Every stored array and output file is then compared. The earlier tree's outputs are kept.
"""

import json
import os
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import zarr
from astropy.io import fits

ROOT = Path(__file__).parents[2]
ROUNDING = 1e-9  # of an array's largest value


def runs():
    """By name: a run, and other maps for it."""
    import healpy as hp
    from polar_toy import PolarToy
    from toy import latitude

    sky = PolarToy(16, 32)
    toy, seen, random = sky.toy, latitude(16) > 14, np.random.default_rng(5)
    model, local = [{"kind": k} for k in ("cmb", "synchrotron", "dust")], [{"kind": "cmb", "local": True}]
    mixed = local + model[1:]
    fitted = [*model[:2], {"kind": "dust", "fit": ["beta"], "expand": {"temperature": 1}}]
    half = np.sqrt(toy.variance[:, None]) * random.normal(size=sky.maps.shape) / [[1], [30], [30]]

    def intensity(change=lambda i: {}, **keys):
        return toy.run(channels=[toy.channel(i, **change(i)) for i in range(4)], **keys)

    def both(stokes, change=lambda i: {}, **keys):
        return sky.run(stokes, channels=[sky.channel(i, **change(i)) for i in range(4)], **keys)

    def splits(i, rows=0):
        return {"map": None, "splits": [(sky.maps + sign * half)[i, rows] for sign in (1, -1)]}

    def all_splits(i):
        return splits(i, slice(None))

    def coarse(i):
        return (
            {} if i else {"map": hp.ud_grade(toy.maps[0], 8), "variance": None, "depth": "300 uK_CMB arcmin"}
        )

    found = {
        "mem": intensity(),
        "wiener": toy.run(given=True, solver={"method": "wiener", "weights": "isotropic"}),
        "cut": intensity(mask=seen, subtract="dipole"),
        "cut_zero": intensity(mask=seen, fill="zero", output={"unbiased": True}),
        "fitted": intensity(components=fitted),
        "fitted_cut": intensity(components=fitted, mask=seen, output={"nside": 8, "fields": ["dust"]}),
        "gains": intensity(calibration="fit"),
        "coupled": intensity(mask=seen, solver={"coupled_iterations": 6}),
        "two_nsides": intensity(coarse, mask=seen, components=mixed),
        "knees": intensity(lambda i: {"knee_ell": 10, "knee_slope": -1.5}, subtract="monopole"),
        "splits": intensity(lambda i: splits(i) if i else {}),
        "splits_alone": intensity(lambda i: splits(i) | {"variance": None}, mask=seen, components=mixed),
        "splits_coupled": intensity(splits, mask=seen, solver={"coupled_iterations": 3}),
        "local": intensity(components=local),
        "local_single": intensity(lambda i: {"map": toy.maps[i].astype("f4")}, components=local),
        "local_cut": intensity(components=local, mask=seen, calibration="given"),
        "local_y": intensity(components=[*local, {"kind": "tsz", "local": True}], subtract="dipole"),
        "mixed": intensity(components=mixed),
        "qu": both("QU"),
        "qu_cut": both("QU", mask=seen),
        "qu_coupled": both("QU", mask=seen, solver={"coupled_iterations": 3}),
        "qu_local": both("QU", components=local),
        "iqu": both("IQU", components=fitted),
        "iqu_local_cut": both("IQU", components=local, mask=seen),
        "iqu_splits": both("IQU", all_splits, components=mixed),
        "iqu_everything": both("IQU", all_splits, components=mixed, mask=seen),
    }
    other = PolarToy(16, 32, seed=1).maps

    def other_maps(run):
        maps = other[:, 0] if run.stokes == "I" else other
        sizes = [np.shape(c.map if c.splits is None else c.splits[0])[-1] for c in run.channels]
        return {n: hp.ud_grade(m, hp.npix2nside(s)) for n, m, s in zip(toy.names, maps, sizes, strict=True)}

    return {name: (run, other_maps(run)) for name, run in found.items()}


def make(out, earlier, names):
    """With the daskmem that is first on the path."""
    import daskmem

    warnings.simplefilter("ignore", daskmem.Notice)
    for name, (run, maps) in runs().items():
        if (not names or name in names) and not (out / name / "applied").exists():
            daskmem.separate(run, out / name / "run", report=name == "iqu_everything")
            daskmem.apply(out / name / "run", maps, out / name / "applied")
            if out != earlier:
                daskmem.apply(earlier / name / "run", maps, out / name / "applied_to_earlier")


def contents(folder):
    """Every stored array and output file, by its path."""
    store = zarr.open_group(folder / "run.zarr", mode="r")
    found = {path: own[...] for path, own in store.members(max_depth=None) if isinstance(own, zarr.Array)}
    for path in (p for p in folder.rglob("*") if p.is_file() and "run.zarr" not in p.parts):
        name = str(path.relative_to(folder))
        if path.suffix == ".fits":
            with fits.open(path) as hdus:
                for number, hdu in enumerate(hdus[1:]):
                    found[f"{name} {number} header"] = sorted((k, str(v)) for k, v in hdu.header.items())
                    found |= {f"{name} {number} {c}": np.array(hdu.data[c]) for c in hdu.columns.names}
        elif path.suffix == ".txt":
            found[name] = np.loadtxt(path)
        else:
            found[name] = json.loads(path.read_text()) if path.suffix == ".json" else None
    return found | {"notices": store.attrs["run"]["notices"]}


def difference(old, new):
    """Relative to the largest value; infinite for anything but numbers that differ."""
    if isinstance(old, dict) and isinstance(new, dict) and old.keys() == new.keys():
        return max((difference(old[key], new[key]) for key in old), default=0)
    if not isinstance(old, np.ndarray | float):
        return 0 if old == new else np.inf
    old, new = np.asarray(old) + 0.0, np.asarray(new) + 0.0
    if old.shape != new.shape or np.any(np.isfinite(old) != np.isfinite(new)):
        return np.inf
    old, new = (values[np.isfinite(values) & (np.abs(values) < 1e29)] for values in (old, new))
    return np.abs(old - new).max(initial=0) / (np.abs(old).max(initial=0) + 1e-300)


def main(tree, scratch, names):
    old, new, is_same = scratch / "earlier", scratch / "now", True
    shutil.rmtree(new, ignore_errors=True)
    for code, out in ((tree, old), (ROOT, new)):
        path = {"PYTHONPATH": os.pathsep.join([str(code), str(ROOT / "tests")])}
        subprocess.run(
            [sys.executable, __file__, "--make", out, old, *names], env=os.environ | path, check=True
        )
    for folder in sorted(new.glob("*/*")):
        before, now = contents(old / folder.parent.name / folder.name.split("_")[0]), contents(folder)
        apart = {
            k: difference(before[k], now[k]) if k in before and k in now else np.inf for k in before | now
        }
        wrong = {key: float(f"{value:.2g}") for key, value in apart.items() if not value <= ROUNDING}
        print(
            f"{folder.relative_to(new)}: {len(apart)} compared, worst {max(apart.values()):.1g}", wrong or ""
        )
        is_same &= not wrong
    return not is_same


if __name__ == "__main__":
    if sys.argv[1] == "--make":
        sys.exit(make(Path(sys.argv[2]), Path(sys.argv[3]), sys.argv[4:]))
    sys.exit(main(Path(sys.argv[1]).resolve(), Path(sys.argv[2]).resolve(), sys.argv[3:]))
