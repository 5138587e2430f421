"""Run a separation on SLURM: this process is the scheduler and the client, and each job is one worker.

    python pipelines/slurm.py run.toml --out /scratch/me/result --jobs 8 --queue compute

Needs the `slurm` extra. If the jobs run out of time, the same command resumes. The site's
settings, under jobqueue.slurm in Dask's configuration, hold where no option sets them.
"""

import argparse

import dask
from dask_jobqueue import SLURMCluster
from distributed import Client

import daskmem


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("run")
    parser.add_argument("--out", required=True, help="a folder that every node sees, or an fsspec URL")
    parser.add_argument("--jobs", type=int, default=4)
    parser.add_argument("--cores", type=int, default=8, help="of each job")
    parser.add_argument("--memory", default="16GB", help="of each job")
    parser.add_argument("--walltime", default="01:00:00")
    parser.add_argument("--queue")
    parser.add_argument("--account")
    parser.add_argument("--interface", help="of the compute nodes' network, such as ib0; default: the site's")
    parser.add_argument("--host", help="this machine's address on the compute nodes' network")
    parser.add_argument(
        "--worker-wait", type=float, default=30, help="seconds to wait for a job once all workers are gone"
    )
    parser.add_argument("--dry-run", action="store_true", help="print the job script and stop")
    options = parser.parse_args(arguments)

    # Any "host", even None, would keep the site's interface from the scheduler.
    scheduler_options = {"dashboard_address": "127.0.0.1:0"}
    scheduler_options |= dask.config.get("jobqueue.slurm.scheduler-options", None) or {}
    if options.host or options.interface:
        scheduler_options = {k: v for k, v in scheduler_options.items() if k not in ("host", "interface")}
    if options.host:
        scheduler_options["host"] = options.host
    cluster = SLURMCluster(
        cores=options.cores,
        processes=1,  # the kernels release the GIL, so threads do
        memory=options.memory,
        walltime=options.walltime,
        queue=options.queue,
        account=options.account,
        interface=options.interface,
        scheduler_options=scheduler_options,
    )
    with cluster:
        if options.dry_run:
            print(cluster.job_script())
            return
        cluster.scale(jobs=options.jobs)
        with Client(cluster) as client:
            client.wait_for_workers(1)
            try:
                result = daskmem.separate(
                    options.run, options.out, scheduler=client, progress=True, worker_wait=options.worker_wait
                )
            except daskmem.InputError as error:
                parser.exit(2, f"error: {error}\n")
            print(result)


if __name__ == "__main__":
    main()
