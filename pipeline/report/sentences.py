"""Sentences about a run that both the command's summary and the report show.

They are made from a run's manifest, which may be that of an earlier version.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np


def plain_number(value: float) -> str:
    """Write a number with about three significant digits, and without an exponent."""
    if abs(value) >= 1000:
        return f"{value:,.0f}"
    return np.format_float_positional(round(value, 6) + 0.0, 3, fractional=False, trim="-")


def about_the_budget(manifest: dict[str, Any]) -> Iterator[str]:
    """Say how to spend the budget on the output, or that a budget would have done better."""
    options, counts = manifest["options"], manifest["counts"]
    if budget := manifest["resolved"].get("budget"):
        epochs, repeats = budget["epochs"], manifest["outcome"]["repeats"]
        shown = plain_number(epochs)
        yield (
            f"For the budget of {budget['samples']:,} samples, train for {shown} "
            f"epoch{'s' * (shown != '1')} on these {counts['written']:,} samples."
        )
        repeated, most = sum(pairs for copies, pairs in repeats if copies > 1), repeats[-1][0]
        how = f"{repeated:,} of those are repeated, with up to {most:,} copies" if repeated else ""
        yield (
            f"They hold {counts['selected'] / counts['read']:.0%} of the pool's pairs, and "
            f"{how or 'none is repeated'}."
        )
    elif manifest["resolved"].get("weight") and not options["weight"]:
        kept = "" if options["size"] else "--scores kept a tenth of the eligible pairs. "
        yield (
            f"{kept}Adding --budget N, where N is the number of samples that training will see, "
            "usually does better, because it keeps more of the pool's variety."
        )


def sources_of_weight(manifest: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """Name each thing that shaped the weights, in the order applied, and say what it did."""
    options, resolved = manifest["options"], manifest["resolved"]
    if (method := options["method"]) != "none":
        aim = "your target" if options["target"] else "rare keywords"
        yield "keywords", f"`{method}` weights the pairs toward {aim}"
    if formula := resolved.get("weight"):
        yield "--weight" if options["weight"] else "--scores", formula
    if budget := resolved.get("budget"):
        factor = plain_number(math.exp(budget["soft_cap"]))
        yield (
            "soft cap",
            f"training sees a pair once more for each {factor}× in its weight",
        )
    for each in options.get("balance_on", ()):
        yield "--balance-on", each
