"""A whole run with its chunks moved by other libraries, over the same run with daskmem's own mover.

    python benchmarks/chunk_movers.py --out out/movers

Needs zarrs and tensorstore. Only the reading and writing of chunks is swapped; each array is opened once.
"""

import argparse
import json
import shutil
import sys
import threading
import time
from pathlib import Path

import numpy as np
from measure import run_process

import daskmem
from daskmem.io.store.arrays import StoredArray, _checksum
from daskmem.io.store.layout import Axis, Layout

MOVERS = ("daskmem", "tensorstore", "zarrs", "zarr-python")


def metadata(array: StoredArray) -> dict:
    shape, chunks, dtype = array.grid
    axes = tuple(Axis(f"axis{i}", *sizes) for i, sizes in enumerate(zip(shape, chunks, strict=True)))
    return Layout(np.dtype(dtype), axes).metadata()


def open_with(mover: str, array: StoredArray):
    if mover == "tensorstore":
        import tensorstore

        spec = {"driver": "zarr3", "kvstore": f"file://{array.folder.address}/", "metadata": metadata(array)}
        spec |= {"store_data_equal_to_fill_value": True, "fill_missing_data_reads": False}
        spec["context"] = {"file_io_sync": False}  # daskmem does not sync either
        return tensorstore.open(spec, open=True, assume_metadata=True).result()
    import zarr

    zarr.config.set({"array.write_empty_chunks": True})
    if mover == "zarrs":
        zarr.config.set({"codec_pipeline.path": "zarrs.ZarrsCodecPipeline"})
    if not array.folder.exists("zarr.json"):
        array.folder.write("zarr.json", json.dumps(metadata(array)).encode())
    return zarr.open_array(array.folder.address, mode="r+")


def write_zero_chunks(array: StoredArray, selection) -> None:
    """zarrs 0.2.3 leaves them out even when told not to, and a run takes that for damage."""
    for name, _, _ in array.grid.overlaps(array._bounds(selection)[0]):
        if not array.folder.exists(name):
            zeros = np.zeros(array.grid.chunks, array.dtype)
            array.folder.write(name, zeros.tobytes() + _checksum(zeros))


def swap_in(mover: str) -> None:
    opened, lock = {}, threading.Lock()

    def part(array: StoredArray, selection):
        with lock:
            if array.folder not in opened:
                opened[array.folder] = open_with(mover, array)
        bounds, shape = array._bounds(selection)
        return opened[array.folder], tuple(slice(*pair) for pair in bounds), shape

    def read(array: StoredArray, selection) -> np.ndarray:
        handle, index, shape = part(array, selection)
        return np.asarray(handle[index]).reshape(shape)

    def write(array: StoredArray, selection, values: np.ndarray) -> None:
        handle, index, _ = part(array, selection)
        handle[index] = np.asarray(values, array.dtype).reshape([s.stop - s.start for s in index])
        if mover == "zarrs":
            write_zero_chunks(array, selection)

    if mover != "daskmem":
        StoredArray.__getitem__, StoredArray.__setitem__ = read, write


def missing_chunk_raises(mover: str, out: Path) -> bool:
    swap_in(mover)
    array = daskmem.Result(out)._store.array("fields/cmb")
    array.folder.remove("c.0")
    try:
        array[:]
    except (ValueError, KeyError, OSError):
        return True
    return False


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--nside", type=int, default=1024)
    parser.add_argument("--one", choices=MOVERS, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    sky, out, nside = arguments.out / "sky", arguments.out / "result", arguments.nside
    if mover := arguments.one:
        swap_in(mover)
        cmb = daskmem.separate(sky / "run.toml", out, report=False).alm("cmb")
        found = {"norm": float(np.linalg.norm(cmb)), "raises": missing_chunk_raises(mover, out)}
        (arguments.out / f"{mover}.json").write_text(json.dumps(found))
        return
    if not (sky / "run.toml").exists():
        daskmem.simulate(sky, nside=nside, lmax=5 * nside // 2, instrument="paper", noise="scan-per-channel")
    runs: dict[str, list] = {mover: [] for mover in MOVERS}
    for mover in ("daskmem", *MOVERS * 3):  # the first warms the caches
        shutil.rmtree(out, ignore_errors=True)
        time.sleep(1)
        runs[mover].append(run_process(sys.executable, __file__, "--out", arguments.out, "--one", mover))
    ours = np.median(runs["daskmem"][1:], axis=0)[0]
    print("| chunks moved by | time / ours | peak memory, GB | a missing chunk |\n|---|--:|--:|---|")
    norms = []
    for mover, measured in runs.items():
        (seconds, peak), found = (
            np.median(measured[-3:], axis=0),
            json.loads((arguments.out / f"{mover}.json").read_text()),
        )
        norms.append(found["norm"])
        missing = "raises" if found["raises"] else "reads as zeros"
        print(f"| {mover} | {seconds / ours:.2f} | {peak / 1e9:.2f} | {missing} |")
    np.testing.assert_allclose(norms, norms[0], rtol=1e-9)


if __name__ == "__main__":
    main()
