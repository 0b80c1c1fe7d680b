"""Numbers by which draws and results tell the model that they are from.

They depend on the cells' values alone: not on their types, the rows' order, or the machine.
Saved fits hold them, so no change here may alter a number.
"""

import zlib
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_moe.data.wording import plain
from pymc_moe.experts import updates
from pymc_moe.experts.base import Experts
from pymc_moe.experts.custom.experts import probes_of
from pymc_moe.experts.protocols import added_terms, is_sampled_by_pymc
from pymc_moe.kernels.arrays import Flags, Floats
from pymc_moe.model.specification import Specification
from pymc_moe.priors.base import Prior

Fingerprint = tuple[int, ...]
# Its name in the model.
FINGERPRINT = "model_fingerprint"
# What each number stands for. Each of the first three takes in those before it.
PARTS = "responses", "covariates", "choice of rows, weights or design", "priors or settings"
# Any further numbers are *probes*, which stand for the distributions in a user's own family, in
# millionths on the scale of arcsinh. They are computed, so they may differ a little between
# machines and between PyMC's versions.
_PROBE_SCALE = 1e6
_PROBE_TOLERANCE = 10


def _checksum(value: object) -> int:
    """Return a 32-bit number that stands for a value's text."""
    return zlib.crc32(str(value).encode(errors="replace"))


def _cells(column: pd.Series) -> Floats:
    """Return a column as floats: numbers and dates as such, text by its checksum, gaps as NaN."""
    if column.dtype.kind in "biuf":
        return column.to_numpy(float, na_value=np.nan)
    codes, values = pd.factorize(column.astype(np.int64) if column.dtype.kind == "M" else column)
    numbers = [
        _checksum(value) if isinstance(value, str) else value for value in map(plain, values)
    ]
    # A gap has the code −1, and so takes the last entry.
    return np.array([*numbers, np.nan], dtype=float)[codes]


def _stirred(hashes: NDArray[np.uint64], cells: Floats) -> NDArray[np.uint64]:
    """Mix a column into each row's 64 bits, with the constants of SplitMix64."""
    # NaN has many patterns of bits, and zero has two. Adding 0.0 turns −0.0 into 0.0.
    bits = (np.where(np.isnan(cells), np.inf, cells) + 0.0).view(np.uint64)
    hashes = hashes + bits + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        hashes = (hashes ^ (hashes >> np.uint64(shift))) * np.uint64(factor)
    return hashes ^ (hashes >> np.uint64(31))


def _of_data(frame: pd.DataFrame, is_used: Flags, spec: Specification) -> list[int]:
    """Return the numbers for the first three of ``PARTS``."""

    def columns(names: Iterable[str | None]) -> Iterator[Floats]:
        for name in sorted(filter(None, names)):
            yield _cells(frame[name])

    of_design = spec.survey.sampling_columns if spec.survey else []
    parts = [
        columns([*spec.responses, spec.labels]),
        columns({*spec.covariates, spec.time}),
        chain(columns([*of_design, spec.unit, *spec.groups]), [is_used.astype(float)]),
    ]
    # A row that counts twice is two rows.
    weight = np.ones(len(frame)) if spec.weights is None else _cells(frame[spec.weights])
    count = np.nan_to_num(weight).clip(0, 1e12).astype(np.uint64)
    hashes = np.zeros(len(frame), np.uint64)
    numbers = []
    for part in parts:
        for cells in part:
            hashes = _stirred(hashes, cells)
        # A sum does not depend on the rows' order. Its top 31 bits are kept.
        numbers.append(int((hashes * count).sum() >> np.uint64(33)))
    return numbers


def _settings(part: object) -> list[object]:
    """Return the numbers in a family, prior or survey, by name, that are not its defaults.

    Leaving out the defaults lets a later release add a setting and keep the fingerprint.
    """
    settings: list[object] = [type(part).__name__] if isinstance(part, Prior) else []
    for name, value in sorted(getattr(part, "__dict__", {}).items()):
        if isinstance(value, Prior):
            settings.append(_settings(value))
        elif isinstance(value, Real) and not name.startswith("_"):
            default = getattr(type(part), name, None)
            if value != default:
                settings += [name, float(value)]
    return settings


def _of_settings(spec: Specification, experts: Sequence[Experts]) -> int:
    """Return the number for the last of ``PARTS``."""
    outcomes = []
    for family in experts:
        if not is_sampled_by_pymc(family):
            outcomes += [outcome.name for outcome in family.outcomes]

    settings: list[Sequence[object]] = [_settings(part) for part in (spec.prior, *spec.experts)]
    survey = spec.survey
    if survey and survey.method:
        settings.append([*_settings(survey), survey.method])
    if survey and isinstance(survey.scale, tuple):
        settings.append([float(scale) for scale in survey.scale])
    for family in experts:
        names_of_terms: list[tuple[str, list[str]]] = []
        for effects, _ in added_terms(family):
            names_of_terms += effects.coords().items()
        settings.append(names_of_terms)
    for family in experts:
        if updates.climbs(family):
            settings.append([parameter.name for parameter in family.declare() if parameter.shared])
    for terms in spec.latent_formulas.values():
        settings.append(list(terms.key))

    # A feature that a model lacks must leave no trace, as it had none before it existed.
    in_use = [setting for setting in settings if setting]
    options = (bool(spec.standardize), spec.baseline is None)
    return _checksum([outcomes, *in_use, options]) >> 1


def fingerprint(
    frame: pd.DataFrame, is_used: Flags, spec: Specification, experts: Sequence[Experts]
) -> Fingerprint:
    """Return a number below 2³¹ for each of ``PARTS``, and for each probe of a user's family.

    ``is_used`` flags the fitted rows.
    """
    probes = [round(_PROBE_SCALE * np.arcsinh(probe)) for probe in probes_of(experts)]
    return (*_of_data(frame, is_used, spec), _of_settings(spec, experts), *probes)


def difference(ours: Sequence[int], theirs: Sequence[int]) -> str:
    """Return the first part in which two fingerprints differ, or "" if they do not."""
    for part, our_number, their_number in zip(PARTS, ours, theirs, strict=False):
        if our_number != their_number:
            return part
    probes = zip(ours[len(PARTS) :], theirs[len(PARTS) :], strict=False)
    if any(abs(our_probe - their_probe) > _PROBE_TOLERANCE for our_probe, their_probe in probes):
        return "priors or another distribution in your own family"
    return ""
