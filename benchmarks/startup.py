"""What a user waits for at the prompt, from process start to exit."""

import subprocess
import sys
from pathlib import Path

from benchmarks import jobs
from benchmarks.harness import DATA, KEYWORDS, Row, median_seconds


def measure() -> list[Row]:
    def equipoise(*arguments: object) -> None:
        command = [Path(sys.executable).with_name("equipoise"), *arguments]
        subprocess.run(command, check=True, capture_output=True)

    titles = DATA / "captions/flickr-titles.csv"
    commands = {
        "help": lambda: equipoise("--help"),
        "titles": lambda: equipoise(
            "curate", titles, "--keywords", KEYWORDS, "--out", jobs.out("titles")
        ),
    }
    median_seconds(commands, 1, jobs.clear)  # Fills the caches of compiled code and fonts.
    seconds = median_seconds(commands, 7, jobs.clear)
    return [
        Row("`equipoise --help`", "", seconds["help"], " s"),
        Row("Curating the 13,635 Flickr titles", "", seconds["titles"], " s"),
    ]
