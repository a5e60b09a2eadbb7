"""One sweep over many machines. Every process runs this file; see cluster_sweep.sbatch."""

import os
import sys

import jax
import numpy as np

import jaxpp as pp

# Left to itself, JAX's coordinator would listen on every network interface of the first node.
coordinator = os.environ["JAX_COORDINATOR_ADDRESS"]

# The processes share their work through files, so they need no further ports between them.
jax.config.update("jax_cpu_collectives_implementation", None)

if "jax_mtls_cert_file" not in jax.config.values:
    print(
        f"JAX {jax.__version__} has no TLS, so anyone who can reach {coordinator} can disturb this "
        "job. Upgrade JAX, or use dask_sweep.py.",
        file=sys.stderr,
    )

# Slurm tells each process its number, and the batch script gives it the job's certificate.
jax.distributed.initialize(coordinator, coordinator_bind_address=coordinator)

result = pp.sweep(
    pp.preset("wu-yuan/fig4").model,
    {"sigma1": np.linspace(0, 1.2, 256), "gamma1": np.linspace(-0.5, 1, 256)},
    u0=(1, 1, 1),
    t1=2000.0,
    dt=0.125,
    burn_in=500.0,
    paths=1024,
    invasion="predator",
    out=sys.argv[1],
)
if jax.process_index() == 0:
    print(result)
