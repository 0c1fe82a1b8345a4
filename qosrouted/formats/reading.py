"""What a reader is given besides the file, and what it returns."""

from collections import Counter
from dataclasses import dataclass

from qosrouted.network.model import Network


@dataclass(frozen=True, slots=True)
class Hints:
    """What a file may leave unsaid. A unit applies to the numbers that have none."""

    delay_unit: str | None = None
    bandwidth_unit: str | None = None
    encoding: str | None = None


NO_HINTS = Hints()


@dataclass(frozen=True, slots=True)
class Reading:
    """A network, and one line for each kind of guess that went into it."""

    network: Network
    notes: tuple[str, ...] = ()


class Notes:
    """Guesses, summed up: a note that is added many times is one line, with a count."""

    def __init__(self) -> None:
        self._counts: Counter[tuple[str, str]] = Counter()

    def add(self, text: str, counting: str = "") -> None:
        self._counts[text, counting] += 1

    def lines(self) -> tuple[str, ...]:
        return tuple(
            f"{count} {noun}{'s' if count > 1 else ''}: {text}" if noun else text
            for (text, noun), count in self._counts.items()
        )
