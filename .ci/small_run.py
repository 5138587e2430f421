"""A small separation through every stage, on threads and on a cluster, which must find the true CMB."""

import numpy as np
from astropy.io import fits
from distributed import Client

import daskmem
from daskmem.command.cli import main

if __name__ == "__main__":
    run = daskmem.simulate("sky", nside=16, cut_degrees=10).replace(solver={"coupled_iterations": 1})
    local = daskmem.separate(run, "local", progress=True)
    addresses = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=1, threads_per_worker=2, **addresses):
        remote = daskmem.separate(run)
    truth, seen = (fits.getdata(f"sky/{name}.fits").field(0).ravel() for name in ("truth/cmb", "mask"))
    np.testing.assert_allclose(remote.map("cmb"), local.map("cmb"), atol=1e-2)
    assert np.std((local.map("cmb") - truth)[seen > 0]) < 0.3 * truth.std()
    main(["check", "sky/run.toml"])
