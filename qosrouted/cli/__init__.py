"""The command line: parse, call, render. A command imports what it needs when it runs, so all start quickly.

app.py      the program, and the options that commands share
labs.py     start, stop and change a lab
queries.py  ask a lab or a router, send packets, reserve bandwidth
files.py    commands on a file, with no processes
watch.py    the live page, drawings, events and metrics
deploy.py   real hosts: run, export, exec
demo.py     the demonstration, on backbone.toml
serving.py  what the commands that keep running share
render.py   results as tables
console.py  the terminal, on which users' text stays text
"""

import sys

from qosrouted.cli import demo, labs, queries, files, watch, deploy  # noqa: F401  # isort: skip  (the order of --help)
from qosrouted.cli.app import app
from qosrouted.cli.console import complain, prepare_streams
from qosrouted.network.errors import InputError, NotConvergedError


def main() -> None:
    prepare_streams()
    try:
        app(prog_name="qosrouted")
    except (InputError, NotConvergedError) as error:
        complain(str(error))
        sys.exit(2 if isinstance(error, InputError) else 1)
