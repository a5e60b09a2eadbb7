"""One sweep on Slurm, with a Dask worker for each GPU. It needs `pip install dask-jobqueue`."""

import sys

import numpy as np
from dask_jobqueue import SLURMCluster
from distributed import Client

import jaxpp as pp

if __name__ == "__main__":
    cluster = SLURMCluster(
        cores=2,
        processes=1,
        memory="16GB",
        walltime="01:00:00",
        job_extra_directives=["--gpus-per-node=1"],
        worker_extra_args=["--lifetime", "55m", "--lifetime-stagger", "2m"],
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
            out=sys.argv[1],
            executor=client,
        )
    print(result)
