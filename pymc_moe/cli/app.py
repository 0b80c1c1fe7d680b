"""The commands: the options that each takes, and where they go."""

from pathlib import Path
from typing import Annotated

import pandas as pd
import pymc as pm
import typer

import pymc_moe as moe
from pymc_moe.cli import arguments, options, outputs
from pymc_moe.cli.analysis import Running, analyse
from pymc_moe.cli.messages import plain_messages, say
from pymc_moe.cli.model_options import (
    ModelOptions,
    SurveyOptions,
    alternatives,
    n_labels,
    without_codes_of,
)
from pymc_moe.cli.options import (
    DataFile,
    Many,
    One,
    in_comparing,
    in_file,
    in_model,
    in_outcomes,
    in_output,
    in_responses,
    in_sampling,
    in_survey,
)
from pymc_moe.cli.reporting import Reporting
from pymc_moe.cli.responses import ResponseOptions
from pymc_moe.cli.source import Layout, Source
from pymc_moe.compat import InferenceData
from pymc_moe.data.frames import require_columns
from pymc_moe.evidence.estimate import Settings
from pymc_moe.fitting.ratio_tests import replicates_of
from pymc_moe.fitting.recipe import Recipe
from pymc_moe.model.specification import Specification
from pymc_moe.own_models.discovery import bound_model_of
from pymc_moe.startup import imports_done
from pymc_moe.validation import check_whole

app = typer.Typer(
    help="Find latent classes, and the covariates that predict them.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)


def _show_version(is_asked: bool) -> None:
    if is_asked:
        typer.echo(f"pymc-moe {moe.__version__}")
        raise typer.Exit


# Its one job is to hold the options that come before a command's name.
@app.callback()
def _common(
    version: bool = typer.Option(
        False, "--version", callback=_show_version, is_eager=True, help="Show the version."
    ),
) -> None:
    pass


@app.command()
def fit(
    file: DataFile,
    classes: One = in_model(
        "A number, or a range such as 2-5 to compare. Needed unless --labels gives it.",
        "--classes",
        "-k",
    ),
    items: Many = in_responses("Yes/no items.", "--items", "--bernoulli", form="COLUMNS"),
    categorical: Many = in_responses("Items with any answers.", form="COLUMNS"),
    ordinal: Many = in_responses("Items with ordered answers.", form="COLUMNS"),
    levels: Many = in_responses(
        "The order of ordinal answers: 'low,mid,high', or 'q1=low,high'.", form="ANSWERS"
    ),
    gaussian: Many = in_responses("Continuous responses.", form="COLUMNS"),
    covariance: Many = in_responses(
        "For --gaussian: full, diagonal, shared or shared_diagonal. Several are compared.",
        form="KINDS",
    ),
    poisson: Many = in_responses("Counts.", form="COLUMNS"),
    linear: Many = in_responses(
        "A regression, as 'y ~ x' or 'y ~ t + (1 + t | id)'.", form="FORMULA"
    ),
    logistic: Many = in_responses("A logistic regression.", form="FORMULA"),
    poisson_regression: Many = in_responses("A regression of a count.", form="FORMULA"),
    regression: Many = in_responses(
        "A regression with any likelihood, as 'negativebinomial: visits ~ age'.", form="FORMULA"
    ),
    trials: One = in_responses("A binomial's trials: a column or a number."),
    censored: Many = in_responses(
        "A floor and a ceiling, as 'y=0,30' or 'y=,30'.", form="COLUMN=BOUNDS"
    ),
    exposure: One = in_responses("The counts' time at risk.", form="COLUMN"),
    sd: Many = in_responses(
        "A guess of a continuous response's spread within a class.", form="COLUMN=SD"
    ),
    common: Many = in_responses(
        "Terms whose slopes the classes share, as 'educ + sex'.", form="TERMS"
    ),
    equal_sigma: bool = in_responses(
        "The classes share a regression's residual spread.", "--equal-sigma", default=False
    ),
    own_covariance: bool = in_responses(
        "Each class has its own covariance of random effects.", "--own-covariance", default=False
    ),
    gate: str = in_model(
        "Covariates of the class, as 'age,sex' or 'age + (1 | school)'.", default="1"
    ),
    labels: One = in_model("Known classes, blank where unknown.", form="COLUMN"),
    trait: bool = in_model("Add a continuous trait within the classes.", "--trait", default=False),
    nodes: int | None = in_model(
        "Grid points for a trait or a random intercept; chosen if not given."
    ),
    prior: str = in_model(f"One of {', '.join(arguments.PRIORS)}.", default="normal-gamma"),
    theta: float | None = in_model(
        "The normal-gamma prior's θ: smaller shrinks harder. By default 0.1."
    ),
    baseline: str = in_model(
        "The baseline class: largest, smallest, a rank by size, or none.", default="largest"
    ),
    reference: Many = in_model(
        "A factor's reference level; by default its first.", form="COLUMN=LEVEL"
    ),
    pairs: Many = in_model(
        "Two items that go together within a class, as 'q1,q2'.", "--pair", "--pairs", form="ITEMS"
    ),
    direct: Many = in_model(
        "Direct effects, as 'q1 ~ age + sex'; or 'sex' on every response.", form="FORMULA"
    ),
    direct_by_class: Many = in_model(
        "Direct effects that differ between the classes.", form="FORMULA"
    ),
    refine: bool = in_model(
        "Find and add the pairs and direct effects that are needed.", "--refine", default=False
    ),
    two_step: bool = in_model(
        "Settle the classes before the covariates enter.", "--two-step", default=False
    ),
    evidence: bool = in_comparing(
        "Without the evidence the table comes sooner, and BIC chooses.",
        "--evidence/--no-evidence",
        default=True,
    ),
    blrt: bool = in_comparing("Add the bootstrap likelihood ratio test.", "--blrt", default=False),
    choose: One = in_comparing("Report this model, as '3' or 'diagonal:3', and keep the table."),
    weights: One = in_model(
        "A column of frequencies. For sampling weights use --survey-weights.", form="COLUMN"
    ),
    unit: One = in_model("Who each row belongs to. A unit's rows share a class.", form="COLUMN"),
    time: One = in_model("Each row's wave: a unit's class may then change.", form="COLUMN"),
    transitions: One = in_model("The covariates of each move, as 'age + sex' or 'C(wave)'."),
    equal_intervals: bool = in_model(
        "One transition matrix, even if the waves are unevenly spaced.",
        "--equal-intervals",
        default=False,
    ),
    absorbing: Many = in_model(
        "An answer that lasts at all later waves, as 'state=dead'.", form="COLUMN=ANSWER"
    ),
    accept: Many = in_model(
        "Go on although refused for: codings that change, endings, or repeats of rows.",
        form="PATTERNS",
    ),
    survey_weights: One = in_survey("A column of sampling weights.", form="COLUMN"),
    strata: One = in_survey("The strata.", form="COLUMN"),
    clusters: One = in_survey("The primary sampling units.", form="COLUMN"),
    fpc: One = in_survey(
        "Each stratum's population of clusters, or the fraction sampled.", form="COLUMN"
    ),
    replicates: Many = in_survey("Replicate weights, as 'REPWT1-REPWT80'.", form="COLUMNS"),
    method: One = in_survey(
        "How they were made: brr, fay, jk1, jk2, jkn, sdr, bootstrap or other.",
        "--replicate-method",
    ),
    fay: float | None = in_survey("Fay's coefficient."),
    scale: One = in_survey(
        "The factor in the replicates' variance, or one for each replicate.", "--replicate-scale"
    ),
    multipliers: bool | None = in_survey(
        "Whether the replicates multiply the main weight, if unclear.",
        "--multipliers/--whole-weights",
    ),
    subset: One = in_survey("The rows to fit: a yes/no column, or as 'age >= 18'."),
    impute: bool = in_model("Keep rows that lack some covariates.", "--impute", default=False),
    outcome: Many = in_outcomes(
        "A column to compare the classes in, or as 'score ~ age', 'count: visits' or "
        "'Surv(years, status == 2)'.",
        form="FORMULA",
    ),
    slopes: One = in_outcomes("An outcome's slopes: 'class' for each class's own, or 'common'."),
    describe: Many = in_outcomes("Further columns for the table of the sample.", form="COLUMNS"),
    missing: Many = in_file(
        "Codes for no answer: '8,9' in every response, 'age=999' in one column. "
        "'age=' keeps all of its values.",
        form="CODES",
    ),
    sheet: One = options.SHEET,
    encoding: One = options.ENCODING,
    separator: One = options.SEPARATOR,
    decimal: One = options.DECIMAL,
    header: Many = options.HEADER,
    wide: One = options.WIDE,
    waves: Many = options.WAVES,
    match: One = options.MATCH,
    out: Path = in_output(
        "The folder for the results.", "--out", "-o", default=Path("moe-results")
    ),
    identifiers: Many = options.IDENTIFIERS,
    names: Many = in_output("The classes' names, with commas between them."),
    formats: Many = in_output("Also write the report as docx, xlsx, tex or md.", "--format"),
    individuals: bool = in_output(
        "Let the report show individuals, such as their curves.", "--individuals", default=False
    ),
    overwrite: bool = options.OVERWRITE,
    draws: int | None = in_sampling(
        "Draws of each chain, for every model; by default until converged."
    ),
    max_seconds: float = in_sampling(
        "Without --draws, about the longest for each fit.", default=600.0
    ),
    tune: int = options.TUNE,
    chains: int = options.CHAINS,
    seed: int = in_sampling("The random seed.", default=0),
    cores: int | None = in_sampling("Processes; by default as many as help."),
) -> None:
    """Fit a file, and write fit.nc, memberships.csv and report.html.

    COLUMNS are names with commas between them. After an interruption, run the same command again.
    """
    if classes is None and labels is None:
        raise typer.BadParameter("give a number of classes, or --labels.", param_hint="--classes")
    with plain_messages() as messages:
        responses = ResponseOptions(
            items=items,
            categorical=categorical,
            ordinal=ordinal,
            levels=levels,
            gaussian=gaussian,
            poisson=poisson,
            linear=linear,
            logistic=logistic,
            poisson_regression=poisson_regression,
            regression=regression,
            trials=trials,
            censored=censored,
            exposure=exposure,
            sd=sd,
            common=common,
            equal_sigma=equal_sigma,
            own_covariance=own_covariance,
        )
        experts = responses.families(has_labels=labels is not None)

        check_whole(0, seed=seed)
        if cores is not None:
            check_whole(1, cores=cores)
        class_counts = [] if classes is None else arguments.class_counts(classes)
        recipe = Recipe(
            draws=1000 if draws is None else draws,
            tune=tune,
            chains=chains,
            entropy=seed,
            evidence=Settings(target_mcse=0.25, max_steps=50) if evidence else None,
            until_converged=draws is None,
            max_seconds=max_seconds,
            refine=refine,
            two_step=two_step,
            only_contenders=draws is None,
        )

        design = SurveyOptions(
            weights=survey_weights,
            strata=strata,
            clusters=clusters,
            subset=subset,
            fpc=fpc,
            replicates=arguments.names(replicates) or None,
            method=method,
            fay=fay,
            multipliers=multipliers,
            scale=arguments.replicate_scale(scale),
        )
        model = ModelOptions(
            gate=gate,
            prior=prior,
            theta=theta,
            baseline=baseline,
            reference=reference,
            labels=labels,
            weights=weights,
            missing=missing,
            impute=impute,
            pairs=pairs,
            direct=direct,
            direct_by_class=direct_by_class,
            trait=trait,
            nodes=nodes,
            unit=unit,
            time=time,
            transitions=transitions,
            equal_intervals=equal_intervals,
            accept=accept,
            design=design,
        )
        layout = Layout(wide, arguments.waves(waves), match, arguments.absorbing(absorbing))
        spec = model.specification(experts, min(class_counts, default=None), layout)

        copied = layout.identifiers(spec, arguments.names(identifiers))
        outcomes = [arguments.outcome(text) for text in outcome or []]
        described = arguments.names(describe)
        reported_columns = [name for asked in outcomes for name in asked.columns()] + described
        source = Source(file, sheet, encoding, separator, decimal, arguments.names(header), layout)
        reporting = Reporting(
            data=source.read(spec, copied, reported_columns),
            identifiers=copied,
            outcomes=outcomes,
            slopes=slopes,
            names=arguments.names(names),
            formats=arguments.names(formats),
            described=described,
            chosen=arguments.chosen(choose),
            n_replicates=replicates_of(blrt),
            individuals=individuals,
        )
        spec = without_codes_of(spec, reported_columns)
        analyse(
            title=f"Latent classes in {file.name}",
            alternatives=alternatives(spec, covariance),
            class_counts=class_counts or [n_labels(reporting.data, spec)],
            recipe=recipe,
            reporting=reporting,
            messages=messages,
            running=Running(outputs.Folder(out, inputs=[file]), overwrite, cores),
        )


@app.command()
def predict(
    saved: Annotated[Path, typer.Argument(help="A fit.nc.")],
    file: DataFile,
    out: Path = in_output("The CSV file to write.", "--out", "-o", default=Path("predictions.csv")),
    identifiers: Many = options.IDENTIFIERS,
    overwrite: bool = options.OVERWRITE,
    missing: Many = in_file(
        "Codes for no answer, beside the fit's: '8,9' in every response, 'age=999' in one column. "
        "'age=' keeps all of its values.",
        form="CODES",
    ),
    sheet: One = options.SHEET,
    encoding: One = options.ENCODING,
    separator: One = options.SEPARATOR,
    decimal: One = options.DECIMAL,
    header: Many = options.HEADER,
    wide: One = options.WIDE,
    waves: Many = options.WAVES,
    match: One = options.MATCH,
) -> None:
    """Write the class probabilities of new rows; from covariates alone if without responses."""
    with plain_messages():
        outputs.Folder(out.parent, inputs=[saved, file]).prepare([out], overwrite)
        model, idata = moe.load(saved)
        if model is None:
            raise ValueError("The command needs a saved model. Use these draws from Python.")
        spec = bound_model_of(model).specification
        layout = Layout(wide, arguments.waves(waves), match, absorbing={}, needs_every_wave=False)
        copied = layout.identifiers(spec, arguments.names(identifiers))
        source = Source(file, sheet, encoding, separator, decimal, arguments.names(header), layout)
        data = source.read_new_rows(spec, copied, arguments.missing(missing, spec.answers))
        require_columns(data, copied)
        probabilities = _class_probabilities(model, idata, data)
        outputs.write({out: outputs.memberships(probabilities, data[copied])})
        say(f"Wrote {out}")


def _class_probabilities(model: pm.Model, idata: InferenceData, data: pd.DataFrame) -> pd.DataFrame:
    """Return each new row's probability of each class, given whatever responses the file has."""
    spec = bound_model_of(model).specification
    if any(name in data.columns for name in spec.responses):
        return moe.membership(model, idata, data, max_draws=1000)
    lacking = "The file has none of the responses" if spec.experts else "The model has no responses"
    if spec.time is not None:
        if spec.labels in data.columns:
            say(f"{lacking}, so the file's labels and covariates give the classes.")
        else:
            say(f"{lacking}, so the file's covariates alone give the classes.")
        # The gate alone would give only the first wave's classes.
        unanswered = data.assign(**dict.fromkeys(spec.responses, None))
        return moe.membership(model, idata, unanswered, max_draws=1000)
    say(f"{lacking}, so the probabilities come from the file's covariates alone.")
    return moe.class_probabilities(model, idata, data)["mean"]


@app.command()
def demo(
    out: Path = in_output("The folder for the results.", "--out", "-o", default=Path("moe-demo")),
    overwrite: bool = options.OVERWRITE,
    rows: int = in_model("Respondents to simulate.", default=11_922),
    draws: int = options.DRAWS,
    tune: int = options.TUNE,
    chains: int = options.CHAINS,
) -> None:
    """Fit four classes to a simulated survey, and write the same files as fit."""
    with plain_messages() as messages:
        n_classes = 4
        experts = moe.Bernoulli(moe.datasets.SURVEY_ITEMS)
        prior = moe.NormalGamma(theta=0.05)
        spec = Specification(experts, moe.datasets.SURVEY_GATE, n_classes, prior=prior)
        data = moe.datasets.simulate_survey(rows, random_seed=1)
        recipe = Recipe(draws=draws, tune=tune, chains=chains, entropy=1, evidence=Settings())
        say("Fitting a simulated survey. The first run on a machine also compiles the sampler.")
        analyse(
            title="Latent classes in a simulated survey",
            alternatives={None: spec},
            class_counts=[n_classes],
            recipe=recipe,
            reporting=Reporting(data),
            messages=messages,
            running=Running(outputs.Folder(out), overwrite, cores=None),
        )


def main() -> None:
    """Run the command."""
    import matplotlib

    # Figures go only to files, so no window is needed.
    matplotlib.use("Agg")
    imports_done()
    app(prog_name="pymc-moe")
