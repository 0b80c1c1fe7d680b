"""Keep ``--names`` with the classes that they were given to, when the model is fitted again."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from pymc_moe.cli.messages import say
from pymc_moe.data.wording import listed
from pymc_moe.fitting.fits import Fit
from pymc_moe.output.saved.netcdf import load
from pymc_moe.results.draws import CLASS_NAMES, read_fit
from pymc_moe.results.naming import name_classes
from pymc_moe.results.origin import Origin
from pymc_moe.validation import DataWarning, treating_warnings, warn

# The attribute of a posterior that holds the names in the order in which they were typed.
_TYPED = "class_names_as_given"


class NamedFit(NamedTuple):
    """An earlier fit whose classes have names.

    Attributes
    ----------
    names : in the order of its classes
    typed : the same names, in the order in which ``--names`` gave them
    fingerprint : of its data and settings
    origin : what is needed to match another fit's classes with its own
    """

    names: list[str]
    typed: list[str]
    fingerprint: str | None
    origin: Origin

    @classmethod
    def read(cls, path: Path) -> "NamedFit | None":
        """Return the fit at ``path``, if it opens and its classes have names."""
        try:
            with treating_warnings("ignore"):
                model, idata = load(path)
            attrs = idata.posterior.attrs
            names = json.loads(attrs[CLASS_NAMES])
            typed = json.loads(attrs[_TYPED]) if _TYPED in attrs else names
            bound, draws = read_fit(model, idata)
            return cls(names, typed, attrs.get("fingerprint"), Origin.of(bound, draws))
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def names_for(self, fit: Fit, typed: list[str]) -> list[str] | None:
        """Put the ``typed`` names in the order of a new fit's classes.

        A name that the earlier fit has goes to the same class again, and the new names go in turn
        to the other classes. Return None if the classes are not clearly the earlier ones.
        """
        if set(typed).isdisjoint(self.names):
            return typed
        # For each of the new fit's classes, the earlier class that it is.
        counterparts: Iterable[int] | None
        if fit.idata.posterior.attrs["fingerprint"] == self.fingerprint:
            # The fit is the same. Take the names as typed if the user has put them in another
            # order, or if the earlier run took them as typed too.
            is_reordered = typed != self.typed and set(typed) == set(self.typed)
            if is_reordered or self.typed == self.names:
                return typed
            counterparts = range(len(typed))
        else:
            bound, draws = read_fit(fit.model, fit.idata)
            counterparts = Origin.of(bound, draws).counterparts(self.origin)
            if counterparts is None:
                return None
        earlier_names = [self.names[k] for k in counterparts]
        new_names = (name for name in typed if name not in self.names)
        return [name if name in typed else next(new_names) for name in earlier_names]


def with_names(fit: Fit, typed: list[str], earlier: NamedFit | None) -> Fit:
    """Name the classes in order, but let a name that an ``earlier`` fit has follow its class."""
    if len(typed) != fit.idata.posterior.sizes["component"]:
        warn("--names is not used, as another number of classes was chosen.", DataWarning)
        return fit
    names = earlier.names_for(fit, typed) if earlier else typed
    if names is None:
        warn(
            "--names is not used, as these are not clearly the classes that the names were given "
            "to. Look at the new ones, then give --names in their order.",
            DataWarning,
        )
        return fit
    if names != typed:
        say(f"The names follow their classes, which are now in the order {listed(names, 50)}.")
    idata = name_classes(fit.model, fit.idata, names)
    idata.posterior.attrs[_TYPED] = json.dumps(typed)
    return Fit(fit.model, idata)
