"""Experts that are held at one draw, while the gate and the latent are sampled."""

from dataclasses import dataclass, field
from functools import cached_property

from pymc_moe.kernels.arrays import Floats
from pymc_moe.model.emissions import Emissions


@dataclass(frozen=True, eq=False)
class HeldEmissions(Emissions):
    """Has no families, and gives the table of ``source`` at the parameters that it was last given.

    Attributes
    ----------
    source : the emissions of the whole model
    """

    source: Emissions
    # The whole model's parameters under "x", and each form of the table once a latent has read it.
    _kept: dict[str, Floats] = field(default_factory=dict)

    def hold(self, x: Floats) -> None:
        """From now on give the densities at ``x``, a vector of the whole model."""
        self._kept.clear()
        self._kept["x"] = x.copy()

    def by_pattern(self, x: Floats) -> Floats:
        if "by_pattern" not in self._kept:
            self._kept["by_pattern"] = self.source.by_pattern(self._kept["x"]).copy()
        return self._kept["by_pattern"]

    def by_record(self, x: Floats) -> Floats:
        if "by_record" not in self._kept:
            self._kept["by_record"] = self.source.by_record(self._kept["x"]).copy()
        return self._kept["by_record"]

    @cached_property
    def log_node_weights(self) -> Floats | None:
        return self.source.log_node_weights
