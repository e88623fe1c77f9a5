from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import pytest

from equipoise.core.errors import InputError
from equipoise.core.options import Options, option


@dataclass(frozen=True, kw_only=True)
class Example(Options):
    files: tuple[str, ...] = option("Inputs.", positional=True)
    mode: Literal["a", "b"] = option("A choice.", "a")
    size: int | None = option("A count.", None, minimum=1)
    share: float = option("A fraction.", 0.5, maximum=1)
    loud: bool = option("A switch.", False, operational=True)


def test_a_single_path_becomes_a_tuple_of_text():
    assert Example(files=Path("x")).files == ("x",)


def test_operational_options_do_not_identify_a_result():
    assert Example(files=["x"], loud=True).as_json(operational=False) == {
        "files": ["x"],
        "mode": "a",
        "size": None,
        "share": 0.5,
    }


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"files": []}, "FILES needs at least one"),
        ({"mode": "c"}, "--mode must be one of a, b"),
        ({"size": 0}, "--size must be at least 1"),
        ({"size": True}, "--size must be a whole number"),
        ({"size": 1.5}, "--size must be a whole number"),
        ({"share": float("nan")}, "--share must be finite"),
        ({"share": 2}, "--share must be at most 1"),
        ({"loud": "no"}, "--loud must be true or false"),
    ],
)
def test_a_bad_value_is_refused_by_its_flag(values, message):
    with pytest.raises(InputError, match=message):
        Example(**{"files": "x", **values})
