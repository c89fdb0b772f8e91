import arviz
import numpy as np
import pytest
from scipy.signal import lfilter

from ebpredict._sampler.trace_statistics import effective_sample_size, split_rhat


@pytest.mark.parametrize("length", [51, 400])
@pytest.mark.parametrize(
    ("correlation", "offset"), [(0, 0), (-0.4, 0), (0.9, 0), (0.5, 1), (0.99, 3)]
)
def test_matches_arviz(correlation, offset, length):
    noise = np.random.default_rng(0).normal(size=(4, length))
    trace = lfilter([1], [1, -correlation], noise) + offset * np.arange(4)[:, None]
    for values in (trace, np.round(trace)):
        assert split_rhat(values) == pytest.approx(float(arviz.rhat(values)))
        assert effective_sample_size(values) == pytest.approx(float(arviz.ess(values)), rel=0.01)


def test_diagnostics_are_the_worst_over_the_traces(wide_model):
    diagnostics = wide_model.diagnostics_
    traces = diagnostics["traces"].values()
    assert diagnostics["rhat"] == pytest.approx(max(float(arviz.rhat(t)) for t in traces))
    assert diagnostics["ess"] == pytest.approx(min(float(arviz.ess(t)) for t in traces), rel=0.01)


def test_constant_traces():
    assert split_rhat(np.ones((4, 20))) == 1
    assert split_rhat(np.repeat([[0.0], [1.0]], 20, axis=1)) == np.inf
    assert effective_sample_size(np.ones((4, 20))) == 80
