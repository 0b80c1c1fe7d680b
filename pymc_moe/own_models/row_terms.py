"""Find the row whose class each cell of a log density reads, and check that it reads no other."""

from collections.abc import Mapping, Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph
from pytensor.compile import Function
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.subtensor import AdvancedSubtensor

from pymc_moe.kernels.arrays import Floats, Ints

# The owner of a cell that reads no row's class.
_NOBODY = -1


def compile_quickly(
    inputs: Sequence[TensorVariable], outputs: TensorVariable | Sequence[TensorVariable]
) -> Function:
    """Return a function that is quick to build and slow to run, for graphs that are seldom run."""
    return compile_graph(
        inputs, outputs, mode="FAST_COMPILE", on_unused_input="ignore", allow_input_downcast=True
    )


def _is_lookup(variable: TensorVariable, classes: TensorVariable) -> bool:
    """Return whether ``variable`` is ``table[classes]``, with no other index."""
    node = variable.owner
    if node is None or len(node.inputs) != 2 or node.inputs[1] is not classes:
        return False
    # Versions of PyTensor differ in which operation that is, and in where it keeps slices.
    if type(node.op).__name__ == "AdvancedSubtensor1":
        return True
    n_indices = len(node.op.idx_list) if hasattr(node.op, "idx_list") else 1
    return isinstance(node.op, AdvancedSubtensor) and n_indices == 1


def _first_index(cells: np.ndarray) -> Ints:
    """Return each cell's index along the first axis."""
    return np.indices(cells.shape)[0]


class RowTerms:
    """Terms of a model's logp that read the classes.

    A term is an array of *cells*, in any order. Each cell may read the class of one row, its
    *owner*, which is found by trying classes out.

    Parameters
    ----------
    terms : by name, each a tensor of ``inputs`` and of the classes
    classes : each vector of classes in the terms, and its rows; None for all
    inputs : the other variables that the terms read
    points : values of ``inputs`` at which the classes differ
    shape : the numbers of classes and of rows
    """

    def __init__(
        self,
        terms: Mapping[str, TensorVariable],
        classes: Mapping[TensorVariable, Ints | None],
        inputs: Sequence[TensorVariable],
        points: Sequence[Sequence[Floats]],
        shape: tuple[int, int],
    ) -> None:
        self._terms = terms
        self._classes = classes
        self._n_classes, self._n_rows = shape
        self._function = compile_quickly([*inputs, *classes], list(terms.values()))
        self._owners = self._find_owners(points)
        for point in points:
            self.check(point, n_trials=10)

    def _cells(self, point: Sequence[Floats], allocation: Ints) -> list[Floats]:
        """Return each term's cells, made finite, when the rows have the classes ``allocation``."""
        classes = [
            allocation if rows is None else allocation[rows] for rows in self._classes.values()
        ]
        with np.errstate(all="ignore"):
            terms = self._function(*point, *classes)
        return [
            np.nan_to_num(np.asarray(cells, float), nan=-1e200, neginf=-1e200, posinf=1e200)
            for cells in terms
        ]

    def _cells_by_class(self, point: Sequence[Floats]) -> list[Floats]:
        """Return each term's cells, (K, ...), with all the rows in each class in turn."""
        by_class = [self._cells(point, np.full(self._n_rows, k)) for k in range(self._n_classes)]
        return [np.array(of_term) for of_term in zip(*by_class, strict=True)]

    def _find_owners(self, points: Sequence[Sequence[Floats]]) -> list[Ints]:
        """Return, for each term, each cell's row, or ``_NOBODY``."""
        owners: list[Ints] = []
        for point in points:
            by_class = self._cells_by_class(point)
            if not owners:
                owners = [np.full(cells.shape[1:], _NOBODY) for cells in by_class]
            for k in range(1, self._n_classes):
                self._add_owners(owners, point, by_class, k)
        # In most terms the first axis is the rows. There, a cell that read no class at these points
        # is given to its row as well.
        for t, owner in enumerate(owners):
            if owner.shape[:1] == (self._n_rows,):
                in_order = _first_index(owner)
                if ((owner == in_order) | (owner == _NOBODY)).all():
                    owners[t] = in_order
        return owners

    def _add_owners(
        self, owners: list[Ints], point: Sequence[Floats], by_class: list[Floats], k: int
    ) -> None:
        """Write into ``owners`` the rows of those unowned cells that differ in classes 0 and k.

        Trial d gives class k to the rows whose number has a 1 as its binary digit d, and class 0 to
        the others. A cell's value then shows that digit of its row, so N rows need log₂ N trials.
        """
        is_new = [
            (owner == _NOBODY) & (cells[k] != cells[0])
            for owner, cells in zip(owners, by_class, strict=True)
        ]
        if not any(flags.any() for flags in is_new):
            return
        for digit in range(self._n_rows.bit_length()):
            has_digit = (np.arange(self._n_rows) >> digit) & 1
            for t, cells in enumerate(self._cells(point, k * has_digit)):
                is_in_k = np.abs(cells - by_class[t][k]) < np.abs(cells - by_class[t][0])
                row = np.maximum(owners[t], 0) + (is_in_k << digit)
                # A cell that reads several rows can spell any number. The check refuses it later.
                owners[t] = np.where(is_new[t], np.minimum(row, self._n_rows - 1), owners[t])

    def check(self, point: Sequence[Floats], n_trials: int = 1) -> None:
        """Raise unless, under random classes, each cell is what its own row's class makes it."""
        by_class = self._cells_by_class(point)
        rng = np.random.default_rng(0)
        for allocation in rng.integers(self._n_classes, size=(n_trials, self._n_rows)):
            cells = self._cells(point, allocation)
            for t, name in enumerate(self._terms):
                owner = self._owners[t]
                expected = np.take_along_axis(by_class[t], allocation[owner][None], axis=0)[0]
                follows_owner = np.allclose(cells[t], expected, rtol=1e-7, atol=1e-9)
                unowned = by_class[t][:, owner == _NOBODY]
                if not (follows_owner and np.allclose(unowned, unowned[:1])):
                    raise ValueError(
                        f"A value of {name!r} depends on the classes of several rows, so they "
                        "cannot be drawn row by row. Let each value read one row's class, or pass "
                        "pm.sample a step of your own for the gate's variables and the classes."
                    )

    def _terms_in_class(self, k: int, n_rows: TensorVariable) -> list[TensorVariable]:
        """Return the terms with every row in class k."""
        terms = list(self._terms.values())
        constant_classes = {}
        for classes, rows in self._classes.items():
            length = n_rows if rows is None else len(rows)
            constant_classes[classes] = pt.full((length,), k, dtype=classes.dtype)
        # A broadcast, unlike a lookup, lets PyTensor work on a class's parameters just once.
        broadcasts = {}
        for variable in ancestors(terms):
            for classes, constant in constant_classes.items():
                if _is_lookup(variable, classes):
                    table = variable.owner.inputs[0]
                    shape = (*constant.shape, *table.shape[1:])
                    broadcasts[variable] = pt.broadcast_to(table[k], shape)
        return clone_replace(clone_replace(terms, broadcasts), constant_classes)

    def by_class(self, n_rows: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
        """Return each row's log density in each class, (K, rows), and the unowned cells' sum."""
        densities = []
        unowned_total = pt.zeros(())
        for k in range(self._n_classes):
            density = pt.zeros((n_rows,))
            for term, owner in zip(self._terms_in_class(k, n_rows), self._owners, strict=True):
                if owner.shape[:1] == (self._n_rows,) and (owner == _first_index(owner)).all():
                    # The first axis is the rows, so a plain sum serves, for any number of rows.
                    density += term.sum(axis=tuple(range(1, term.ndim)))
                    continue
                # Place 0 collects the cells of nobody, which are the same in every class.
                sums = pt.zeros(self._n_rows + 1)[owner.ravel() + 1].inc(term.ravel())
                density += sums[1:]
                if k == 0 and (owner == _NOBODY).any():
                    unowned_total += sums[0]
            densities.append(density)
        return pt.stack(densities), unowned_total
