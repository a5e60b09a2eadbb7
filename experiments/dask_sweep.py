"""One sweep on Slurm, with a Dask worker for each GPU.

It needs `pip install dask-jobqueue cryptography`. A Dask worker runs any code that it is sent, so
this cluster listens on one network only, and takes only peers that hold its certificate.
"""

import argparse

import numpy as np
from dask_jobqueue import SLURMCluster
from distributed import Client

import jaxpp as pp

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", help="the netCDF file for the result")
    parser.add_argument("interface", help="the cluster's internal network, such as ib0")
    arguments = parser.parse_args()

    cluster = SLURMCluster(
        cores=2,
        processes=1,
        memory="16GB",
        walltime="01:00:00",
        job_extra_directives=["--gpus-per-node=1"],
        interface=arguments.interface,
        # Dask makes a certificate for this run, and hands it to the workers in files that only you
        # can read. Their folder must be one that all nodes share.
        security=True,
        shared_temp_directory="~",
        # The status pages have no password, so each is served to its own machine alone.
        scheduler_options={"dashboard_address": "127.0.0.1:0"},
        worker_extra_args=[
            "--dashboard-address=127.0.0.1:0",
            "--lifetime=55m",
            "--lifetime-stagger=2m",
        ],
    )
    cluster.adapt(minimum_jobs=1, maximum_jobs=8)  # replaces the jobs whose time runs out
    with cluster, Client(cluster) as client:
        result = pp.sweep(
            pp.preset("wu-yuan/fig4").model,
            {"sigma1": np.linspace(0, 1.2, 256), "gamma1": np.linspace(-0.5, 1, 256)},
            u0=(1, 1, 1),
            t1=2000.0,
            dt=0.125,
            burn_in=500.0,
            paths=1024,
            out=arguments.out,
            executor=client,
        )
    print(result)
