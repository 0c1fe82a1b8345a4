"""The scenario file: timed commands, and what their results must be."""

from pathlib import Path
from typing import Any

from qosrouted.formats.toml import open_toml
from qosrouted.network.requests import Scenario
from qosrouted.network.schema import validate


def read_scenario(path: Path) -> tuple[dict[str, Any], Scenario]:
    """The file's contents as they are, which a lab's socket takes, and checked."""
    with open_toml(path) as data:
        return data, validate(Scenario, data, str(path))
