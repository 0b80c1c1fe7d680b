"""What ``fit`` does once its arguments are parsed: fit, resume, and write the results."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import pandas as pd
import pymc as pm

from pymc_moe.cli import outputs
from pymc_moe.cli.messages import in_the_commands_words, say
from pymc_moe.compat import from_groups, groups_of
from pymc_moe.fitting.candidate import Candidate, Recipe
from pymc_moe.fitting.ranking import Fit, Selection
from pymc_moe.fitting.sample import sample
from pymc_moe.fitting.selection import Outcomes, failure, fit_candidates
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.graph import express
from pymc_moe.output.report import report
from pymc_moe.output.saved.atomic import replacing
from pymc_moe.output.saved.netcdf import save
from pymc_moe.results.classification import membership
from pymc_moe.results.summaries import summary


class Running(NamedTuple):
    """The options that do not change the results."""

    folder: outputs.Folder
    overwrite: bool
    cores: int | None


@dataclass(frozen=True)
class Analysis:
    """One run of ``fit``.

    Attributes
    ----------
    candidates : for each number of classes
    rows : the table's rows for numbers that could not be built
    """

    title: str
    candidates: Mapping[int, BoundModel]
    rows: Mapping[int, dict[str, Any]]
    recipe: Recipe
    identifiers: pd.DataFrame
    running: Running

    @property
    def compares(self) -> bool:
        """Whether there are several numbers of classes."""
        return len(self.candidates) + len(self.rows) > 1

    def run(self, notes: Sequence[str]) -> None:
        """Fit what is not yet fitted, and write the results. ``notes`` go into the report."""
        folder = self.running.folder
        marks = {k: outputs.fingerprint(bound, self.recipe) for k, bound in self.candidates.items()}
        paths = {k: folder.candidate(k) if self.compares else folder.fit for k in marks}
        done = {k: found for k in marks if (found := outputs.finished(paths[k], marks[k]))}
        # A run that was cut off while it wrote its results may finish them.
        is_ours = done and outputs.finished(folder.fit, *(marks[k] for k in done))
        finals = [folder.report] if is_ours else [folder.fit, folder.memberships, folder.report]
        folder.prepare(
            list(dict.fromkeys([*(paths[k] for k in marks if k not in done), *finals])),
            self.running.overwrite,
        )
        for k in done:
            say(f"K = {k} is already fitted to the same data and settings.")

        rows = dict(self.rows)
        models = {k: express(m) for k, m in self.candidates.items()}
        with closing(self._fit({k: models[k] for k in marks if k not in done})) as outcomes:
            for k, outcome in outcomes:
                if isinstance(outcome, Candidate):
                    done[k] = outputs.stamp(outcome, marks[k])
                    save(paths[k], models[k], from_groups(outcome.groups))
                    say(f"K = {k} is fitted and saved.")
                else:
                    rows[k] = failure(outcome)
                    say(f"K = {k} {rows[k]['note']}")
        if not done:
            raise RuntimeError("Every fit failed.")
        fits = {k: Fit(models[k], from_groups(found.groups)) for k, found in done.items()}
        selection = (
            Selection.rank(rows | {k: found.row for k, found in done.items()}, fits)
            if self.compares
            else None
        )
        self._write(fits[selection.best if selection else min(fits)], selection, notes)

    def _fit(self, models: Mapping[int, pm.Model]) -> Outcomes:
        recipe, cores = self.recipe, self.running.cores
        if self.compares and models:
            say(f"Fitting K = {', '.join(map(str, models))}. Each is saved as it finishes.")
            yield from fit_candidates({k: self.candidates[k] for k in models}, recipe, None, cores)
            return
        for k, model in models.items():
            idata = sample(
                model,
                recipe.draws,
                tune=recipe.tune,
                chains=recipe.chains,
                cores=cores,
                random_seed=recipe.entropy,
                compute_convergence_checks=False,
            )
            if idata.posterior.attrs.get("interrupted"):
                raise KeyboardInterrupt
            yield k, Candidate(groups_of(idata), {})

    def _write(self, fit: Fit, selection: Selection | None, notes: Sequence[str]) -> None:
        folder, recipe, found = self.running.folder, self.recipe, summary(*fit)
        advice = tuple(map(in_the_commands_words, found.diagnostics.warnings))
        found = replace(found, diagnostics=replace(found.diagnostics, warnings=advice))
        ranking = map(in_the_commands_words, selection.warnings() if selection else ())
        notes = list(dict.fromkeys([*notes, *ranking, *advice]))
        spec = self.candidates[len(found.shares)].specification
        gate = spec.gate if isinstance(spec.gate, str) else ", ".join(spec.gate)
        settings = (
            f"Gate: {gate}. Prior: {spec.prior}. {recipe.chains} chains of {recipe.draws:,} draws "
            f"after {recipe.tune:,} of warm-up, seed {recipe.entropy}."
        )
        page = report(self.title, fit, found, selection, notes, settings)
        probabilities = membership(*fit, max_draws=1000)
        if self.compares:
            save(folder.fit, *fit)
        outputs.write_memberships(folder.memberships, probabilities, self.identifiers)
        with replacing(folder.report) as temporary:
            temporary.write_text(page, encoding="utf-8")
        print(*([selection] if selection else []), found, sep="\n\n")
        say(f"\nWrote {folder.fit}, {folder.memberships} and {folder.report}")
