import shlex

import pytest

from pymc_moe.cli import arguments
from pymc_moe.cli.advice import in_the_commands_words
from pymc_moe.cli.messages import plain_messages
from pymc_moe.validation import DataWarning, FitWarning, warn

LOOKS_LIKE_ADVICE = [
    "n_classes",
    "n_classes is",
    "a----b",
    "names=",
    "my weights='w'",
    "it's impute=True",
    "both \" and ' then time=3",
    "missing={'x': [9]}",
    "C:\\data\\nodes=4\\",
]


@pytest.mark.parametrize("text", LOOKS_LIKE_ADVICE)
def test_quoted_text_stays_and_the_advice_around_it_changes(text):
    message = f"The classes' {text!r} is the survey's. Use impute=True, or give unit={text!r}."
    assert in_the_commands_words(message) == (
        f"The classes' {text!r} is the survey's. Use --impute, or give --unit {text!r}."
    )


@pytest.mark.parametrize("column", [*LOOKS_LIKE_ADVICE, "$HOME `ls`"])
def test_suggested_codes_are_read_back_as_they_were(column):
    codes = ["No, never", 'a "b"', -9]
    option, argument = shlex.split(in_the_commands_words(f"missing={ {column: codes}!r}"))
    assert option == "--missing"
    assert arguments.missing([argument], []) == {column: list(map(str, codes))}


@pytest.mark.parametrize(
    ("library", "command"),
    [
        ("as sd={'y': 0.25}.", 'as --sd "y=0.25".'),
        ("keep all with missing={'q': []}.", 'keep all with --missing "q=".'),
        ("it reached max_seconds=0.01. Raise", "it reached --max-seconds 0.01. Raise"),
        ("any fay= or scale=, against", "any --fay or --replicate-scale, against"),
        ("use survey=Survey(weights='w').", "use --survey-weights 'w'."),
        ("but C(np.round(x), levels=[1, 2]) sets", "but C(np.round(x), levels=[1, 2]) sets"),
        ("write C(n_classes), or I(time==1)", "write C(n_classes), or I(time==1)"),
        ("--blrt needs two", "--blrt needs two"),
    ],
)
def test_keywords_become_options(library, command):
    assert in_the_commands_words(library) == command


def test_labels_stay_though_unquoted_and_private_words_stay_off_the_report(capsys):
    labels = ["Score at time=2", "'90s music"]
    with plain_messages() as messages:
        messages.keep_as_given(labels)
        warn(f"{labels[0]} acts on {labels[1]}. Use refine on 'x'.", FitWarning)
        for _ in range(2):
            warn("One row is short.", DataWarning, private="It is row 17.")
    assert capsys.readouterr().err.splitlines() == [
        "Warning: Score at time=2 acts on '90s music. Use --refine on 'x'.",
        "Warning: One row is short. It is row 17.",
    ]
    assert messages.about_the_data == ["One row is short."]
