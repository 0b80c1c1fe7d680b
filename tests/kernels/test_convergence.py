import arviz as az
import numpy as np
import xarray as xr
from scipy.signal import lfilter

from pymc_moe.kernels.posterior.convergence import effective_size, rhat, tail_size


def test_agrees_with_arviz():
    rng = np.random.default_rng(0)
    draws = np.stack(
        [lfilter([1], [1, -r], rng.standard_t(3, (4, 801))) for r in (-0.3, 0, 0.5, 0.95)], axis=2
    )
    draws[0, :, 2] *= 3
    posterior = xr.Dataset({"x": (("chain", "draw", "q"), draws)})
    np.testing.assert_allclose(rhat(draws), az.rhat(posterior)["x"], rtol=1e-4)
    np.testing.assert_allclose(effective_size(draws), az.ess(posterior)["x"], rtol=0.03)
    np.testing.assert_allclose(
        effective_size(draws, ranked=False), az.ess(posterior, method="mean")["x"], rtol=0.03
    )
    np.testing.assert_allclose(
        tail_size(draws), az.ess(posterior, method="tail", prob=(0.05, 0.95))["x"], rtol=0.05
    )
