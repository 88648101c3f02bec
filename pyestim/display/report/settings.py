"""What someone needs to repeat a fit: its arguments, starts, bounds and versions."""

import math
from collections import Counter
from typing import Any

from pyestim.records import Snapshot, describe_distribution
from pyestim.text.content import Block, Heading, Table
from pyestim.text.numbers import number


def settings_blocks(snapshot: Snapshot) -> list[Block]:
    """The last section of the report."""
    settings = snapshot.settings
    facts = [
        ("Noise model", _noise(settings["noise"])),
        *([("Random parameters", ", ".join(settings["random"]))] if settings["random"] else []),
        ("Objective", settings["objective"] or "weighted sum of squares"),
        ("Linearised", "yes" if settings["linearize"] else "no"),
        ("Solver", settings["solver"] or "built in"),
        ("Solver options", _arguments(settings["options"]) or "default"),
        ("Versions", ", ".join(f"{name} {version}" for name, version in snapshot.versions.items())),
    ]
    blocks: list[Block] = [Table((), facts, "<<")]
    if snapshot.names:
        blocks += [Heading("Parameters"), _parameters(snapshot)]
    counts = Counter(snapshot.experiment.tolist())
    rows = [(name, str(counts[e])) for e, name in enumerate(snapshot.experiments)]
    return [*blocks, Heading("Experiments"), Table(("experiment", "measurements"), rows, "<>")]


def _noise(record: dict[str, Any]) -> str:
    arguments = {name: value for name, value in record.items() if name != "kind"}
    if "models" in arguments:
        return "; ".join(
            f"{_noise(inner)} for {', '.join(names)}" for names, inner in record["models"]
        )
    if arguments.get("base"):
        arguments["base"] = _noise(arguments["base"])
    return f"{record['kind']}({_arguments(arguments)})"


def _arguments(values: dict[str, Any]) -> str:
    return ", ".join(
        f"{name}={'<matrix>' if isinstance(value, list | dict) else value}"
        for name, value in values.items()
    )


def _parameters(snapshot: Snapshot) -> Table:
    columns = {
        "start": [number(value, 8) for value in snapshot.parameters.start],
        "lower bound": [number(value, 8) for value in snapshot.parameters.lower],
        "upper bound": [number(value, 8) for value in snapshot.parameters.upper],
    }
    if logs := set(snapshot.settings["log_scale"]):
        columns["log scale"] = ["yes" if name in logs else "no" for name in snapshot.names]
    if (prior := snapshot.settings["prior"]) and "distributions" in prior:
        pairs = zip(prior["names"], prior["distributions"], strict=True)
        found = ((j, each) for name, each in pairs for j in snapshot.parameters.find(name, ""))
        kinds = {j: describe_distribution(density) for j, density in found}
        columns["prior"] = [kinds.get(j, "-") for j in range(len(snapshot.names))]
    elif prior:
        deviations = [math.sqrt(float(row[k])) for k, row in enumerate(prior["covariance"])]
        for title, values in (("prior mean", prior["mean"]), ("prior std. dev.", deviations)):
            given = dict(zip(prior["names"], values, strict=True))
            columns[title] = [number(float(given.get(n, math.nan)), 6) for n in snapshot.names]
    rows = list(zip(snapshot.names, *columns.values(), strict=True))
    return Table(["parameter", *columns], rows, "<" + ">" * len(columns))
