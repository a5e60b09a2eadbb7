"""The terms of which control variates are made."""

import numpy as np

import jaxpp as pp
from jaxpp._estimators.cases import CaseJob
from jaxpp._estimators.starts import whole_community
from jaxpp._execution.adaptive import TimeSettings
from jaxpp._execution.preflight import preflight
from jaxpp._execution.run import build_run
from jaxpp._execution.scheduler import Scheduler


def test_shocks_have_the_mean_0_although_a_clocks_rate_fluctuates():
    text = "dx = x(jump_rate1 - x) dt + g x^2/(1 + x) dN1 + 0.2 x dB"
    model = pp.Model.from_equations(text, {"jump_rate1": 1.0, "g": 0.1})
    weather = pp.OrnsteinUhlenbeck(0.5, 0.5, log=True)
    model = model.replace(fluctuations={"jump_rate1": weather})
    run = preflight(build_run(model, u0=[1], t1=10, dt=0.125))

    def algorithm():
        return (yield [whole_community(run).request(TimeSettings(0.125, 0, 2048), 128)])

    (seen,) = Scheduler(CaseJob(True), run, 2).solve(algorithm())
    sums = seen.segment_means.martingale_increments.sum(axis=1)
    assert not seen.status.any() and sums.any()
    assert np.all(abs(sums.mean(axis=0)) <= 4 * sums.std(axis=0, ddof=1) / len(sums) ** 0.5)
