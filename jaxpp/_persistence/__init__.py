"""Who persists in the long run: invasion rates, the invasion graph, and each species' fate.

A species' invasion rate is its long-run growth rate while it is too rare to affect the others. It
is a Lyapunov exponent, and by coexistence theory the signs of all such rates decide who persists.

The files fall into four groups, which are best read in this order.

1. One invasion rate. `rate_estimator` holds the estimator and its error budget. Three drivers run
   it: `adaptive_rate` for one call, `grid_rates` in a sweep, and `traced_rate` under `jax.jit`.
2. The invasion graph. `coexistence` holds the theory, `assembly` what has been measured, and
   `assembly_search` the order in which it is measured.
3. The fates. `judge` gives each species one of the outcomes in `fates`, with its `evidence`.
4. Thresholds. `root_scan` and `roots` find where a rate crosses 0 as a parameter varies.
"""
