"""The scenario file: timed commands, and what their results must be."""

from pathlib import Path
from typing import Any

from qosrouted.formats.toml import read_toml
from qosrouted.network.requests import Scenario
from qosrouted.network.schema import validate


def read_scenario(path: Path) -> tuple[dict[str, Any], Scenario]:
    """The file's contents as they are, which a lab's socket takes, and checked."""
    data = read_toml(path)
    return data, validate(Scenario, data, str(path))
