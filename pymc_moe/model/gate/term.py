"""What the gate needs of a term that adds to its logits.

A *row* stands for the individuals who have the same covariates and the same responses, or
*pattern*. Shapes: K classes, P model columns, G rows, U patterns, and D parameters in ``x``.
"""

from abc import ABC, abstractmethod
from typing import ClassVar

import pytensor.tensor as pt

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.membership.rows import Rows
from pymc_moe.model.coefficients import Coefficients
from pymc_moe.model.names import GateNames
from pymc_moe.model.observations import Observations


class Term(ABC):
    """An offset o, so that row i has the logit x_i'β_k + o_ki for class k.

    A term's own parameters end the vector ``x``, after the experts', and their places are negative.
    The joint move leaves them alone, so such a term needs a move of its own. What it adds to the
    summary, predictions and report is a ``TermResults``, listed in ``results/parts/kinds.py``.

    Attributes
    ----------
    reads_experts : whether the offset depends on the experts' parameters and data
    """

    reads_experts: ClassVar[bool] = False

    @property
    @abstractmethod
    def text(self) -> str:
        """What a message calls it."""

    def clusters(self, rows: Rows) -> Ints | None:
        """Return each row's cluster, (G,), if the term makes a cluster's rows dependent."""
        return None

    def declare(self) -> tuple[Coefficients, ...]:
        """Return the term's own parameters."""
        return ()

    def coords(self) -> dict[str, list[str]]:
        """Return the dimensions that its parameters add to the model, each with its labels."""
        return {}

    @abstractmethod
    def offset(self, x: Floats, beta: Floats, observations: Observations, rows: slice) -> Floats:
        """Return a new C-ordered array of the offset of a run of rows, (K, rows).

        ``beta``, (K, P), is the gate's part of ``x``.
        """

    @abstractmethod
    def pull_back(
        self, rows: Rows, offset_gradient: Floats, counts: Floats, gradient: Floats
    ) -> Floats:
        """Pass on the log likelihood's gradient in the offset, (K, G).

        Write the gradient in the term's own parameters into ``gradient``, (D,). Return the weights
        of the experts' gradients. Those are the patterns' expected ``counts``, (K, U). A term
        that ``reads_experts`` appends K rows, by which they differentiate its offset too.
        """

    def add_variables(self, rows: Rows, names: GateNames) -> pt.TensorVariable:
        """Add its parameters to the current model. Return the distinct rows' offset, (G, K)."""
        raise NotImplementedError("This term is found in a model's graph, and not added to one.")

    def for_new_rows(self) -> "Term":
        """Return the term for rows that were not fitted. Use it with ``Draws.for_new_rows``."""
        return self
