"""The terminal. Users' text stays text on it: no markup is read, and no control character gets through."""

import io
import json
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

import typer

from qosrouted.network.errors import printable


def prepare_streams() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")


def say(text: str = "", *, bold: bool = False) -> None:
    typer.secho(text if text.isprintable() else printable(text), bold=bold or None)


def note(text: str) -> None:
    typer.secho(printable(text), err=True, fg="yellow")


def complain(text: str) -> None:
    typer.secho(f"error: {printable(text)}", err=True, fg="red")


def print_json(result: object) -> None:
    typer.echo(json.dumps(result))


def table(header: Sequence[str], rows: Iterable[Sequence[object]], empty: str = "none") -> None:
    """Columns are never cut or wrapped, so that a name or a path can be copied, or found by grep."""
    from rich.cells import cell_len

    lines = [list(header), *(["" if cell is None else str(cell) for cell in row] for row in rows)]
    if len(lines) == 1:
        say(empty)
        return
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    for number, line in enumerate(lines):
        cells = (cell + " " * (width - cell_len(cell)) for cell, width in zip(line, widths, strict=True))
        say("  ".join(cells).rstrip(), bold=not number)


@contextmanager
def progress(label: str, total: int) -> Iterator[Callable[[int], None]]:
    """A bar on a terminal's stderr. It appears at the first update, so quick work shows none."""
    if not sys.stderr.isatty():
        yield lambda done: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

    bar = Progress(
        label, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), console=Console(stderr=True), transient=True
    )
    task = bar.add_task(label, total=total)

    def update(done: int) -> None:
        bar.start()
        bar.update(task, completed=done)

    try:
        yield update
    finally:
        bar.stop()
