"""One sweep over many machines. Every process runs this file; see cluster_sweep.sbatch."""

import sys

import jax
import numpy as np

import jaxpp as pp

jax.distributed.initialize()  # finds the other processes through Slurm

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
