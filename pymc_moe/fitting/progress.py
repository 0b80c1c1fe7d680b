"""A progress bar for terminals and notebooks."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn


@contextmanager
def progress_bar(description: str, total: int, show: bool) -> Iterator[Callable[..., None]]:
    """Yield a function that takes the number of steps done, and any lines to print."""
    if not show:
        yield lambda done, *lines: None
        return
    columns = [*Progress.get_default_columns(), TimeElapsedColumn()]
    # No refresh thread and no captured streams, as worker processes may be forked meanwhile.
    with Progress(
        *columns,
        console=Console(stderr=True),
        auto_refresh=False,
        redirect_stdout=False,
        redirect_stderr=False,
    ) as bar:
        task = bar.add_task(description, total=total)

        def advance(done: int, *lines: str) -> None:
            for line in lines:
                bar.console.print(line, markup=False, highlight=False, emoji=False, soft_wrap=True)
            bar.update(task, completed=done, refresh=True)

        yield advance
