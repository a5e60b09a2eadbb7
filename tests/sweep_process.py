"""A sweep of many chunks, for tests that need real processes: OUT [RANK PORT]."""

import os
import sys

import jax
import numpy as np

import jaxpp as pp


def sweep(out=None, **changes):
    run = {"u0": (1, 1, 1), "t1": 1000, "dt": 0.125, "paths": 2048, "progress": False} | changes
    return pp.sweep(
        pp.preset("wu-yuan/fig4").model,
        {"sigma1": np.linspace(0, 1, 16)},
        out=out,
        memory=8e6,
        **run,
    )


if __name__ == "__main__":
    if len(sys.argv) > 2:
        address = f"127.0.0.1:{sys.argv[3]}"
        jax.config.update("jax_cpu_collectives_implementation", None)
        jax.distributed.initialize(
            address,
            2,
            int(sys.argv[2]),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    from jaxpp._execution.batches import BatchRunner

    used, call = set(), BatchRunner.__call__
    BatchRunner.__call__ = lambda self, device, *rest: used.add(device) or call(self, device, *rest)
    print(float(sweep(sys.argv[1]).time_average.sum()), len(used), flush=True)
    if os.environ.get("PEER_MAY_BE_LOST"):
        os._exit(0)
