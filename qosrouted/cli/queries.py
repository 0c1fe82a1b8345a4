"""Ask a lab or a router, send packets, and reserve bandwidth."""

from typing import Annotated, Literal

import typer

from qosrouted.cli import render
from qosrouted.cli.app import QUERIES, ClassName, Json, LabName, Socket, app, ask, report
from qosrouted.cli.console import say

MaxDelay = Annotated[str | None, typer.Option(metavar="TIME", help="Ask for at most this delay, like 30ms.")]


@app.command(rich_help_panel=QUERIES)
def show(
    table: Literal["fib", "hops", "lsdb", "neighbors", "stats", "reservations"],
    router: Annotated[str | None, typer.Argument(help="Leave it out for all reservations or stats.")] = None,
    traffic_class: ClassName = None,
    metric: Annotated[Literal["bandwidth", "delay"], typer.Option(help="Which all-hops table.")] = "bandwidth",
    to: Annotated[str | None, typer.Option(metavar="ROUTER", help="Only this destination.")] = None,
    lab: LabName = None,
    socket: Socket = None,
    as_json: Json = False,
) -> None:
    """Ask one router for a table."""
    result = ask(
        lab, lambda x: x.show(table, router, traffic_class=traffic_class, metric=metric, destination=to), socket
    )
    report(result, as_json, render.SHOWN[table])


@app.command(rich_help_panel=QUERIES)
def send(
    source: Annotated[str | None, typer.Argument(metavar="SRC", help="The router that sends.")] = None,
    destination: Annotated[str | None, typer.Argument(metavar="DST", help="The router to reach.")] = None,
    traffic_class: ClassName = None,
    bandwidth: Annotated[str | None, typer.Option(metavar="RATE", help="Ask for this much, like 5G.")] = None,
    max_delay: MaxDelay = None,
    reservation: Annotated[str | None, typer.Option(metavar="ID", help="Follow this reservation's path.")] = None,
    count: Annotated[int, typer.Option(min=1, help="Packets in each flow.")] = 1,
    flows: Annotated[int, typer.Option(min=1, help="Flows, which multipath spreads.")] = 1,
    interval: Annotated[str, typer.Option(metavar="TIME", help="The time between packets.")] = "10ms",
    size: Annotated[int, typer.Option(min=0, help="Bytes of payload in each packet.")] = 64,
    lab: LabName = None,
    socket: Socket = None,
    as_json: Json = False,
) -> None:
    """Send real test packets, hop by hop, and show where they went."""
    if socket and destination is None and reservation is None:  # the socket says which is the source
        source, destination = None, source
    result = ask(
        lab,
        lambda x: x.send(
            source,
            destination,
            traffic_class=traffic_class,
            bandwidth=bandwidth,
            max_delay=max_delay,
            reservation=reservation,
            count=count,
            flows=flows,
            interval=interval,
            size=size,
        ),
        socket,
    )
    report(result, as_json, render.sent, result["delivered"] == result["sent"])


@app.command(rich_help_panel=QUERIES)
def reserve(
    source: Annotated[str, typer.Argument(metavar="SRC")],
    destination: Annotated[str, typer.Argument(metavar="DST")],
    bandwidth: Annotated[str, typer.Option(metavar="RATE", help="How much to book, like 300Mbps.")],
    max_delay: MaxDelay = None,
    lab: LabName = None,
    socket: Socket = None,
    as_json: Json = False,
) -> None:
    """Book bandwidth on a path that has room, or learn why none has."""
    row = ask(lab, lambda x: x.reserve(source, destination, bandwidth=bandwidth, max_delay=max_delay), socket)
    text = f"Admitted as {row['id']}: {render.path(row['path'])}" if row["admitted"] else f"Refused: {row['reason']}."
    report(row, as_json, lambda _: say(text), row["admitted"])


@app.command(rich_help_panel=QUERIES)
def release(
    reservation: Annotated[str, typer.Argument(metavar="ID")],
    lab: LabName = None,
    socket: Socket = None,
    as_json: Json = False,
) -> None:
    """Free a reservation."""
    report(ask(lab, lambda x: x.release(reservation), socket), as_json, lambda row: say(f"Released {row['id']}."))
