"""What a user waits for at the prompt, from process start to exit."""

from benchmarks import jobs
from benchmarks.harness import DATA, KEYWORDS, Row, median_seconds, require


def _first_job() -> Row:
    jobs.clear("kernels")
    said = []

    def curate() -> None:
        options = DATA / "web/lookalikes.tar", "--keywords", KEYWORDS, "--out", jobs.out("first")
        said.append(jobs.equipoise("curate", *options, NUMBA_CACHE_DIR=str(jobs.out("kernels"))))

    first, second = (median_seconds({"first": curate}, 1, jobs.clear)["first"] for _ in range(2))
    require(["compiling" in each for each in said] == [True, False], "only the first compiles")
    detail = f"{first:.1f} s, {second:.1f} s"
    return Row("The first job's wait for compiling", "the second", first - second, " s", detail)


def measure() -> list[Row]:
    titles = DATA / "captions/flickr-titles.csv", "--keywords", KEYWORDS
    commands = {
        "help": lambda: jobs.equipoise("--help"),
        "titles": lambda: jobs.equipoise("curate", *titles, "--out", jobs.out("titles")),
    }
    median_seconds(commands, 1, jobs.clear)  # Fills the caches of compiled code and fonts.
    seconds = median_seconds(commands, before_each=jobs.clear)
    return [
        Row("`equipoise --help`", "", seconds["help"], " s"),
        Row("Curating the 13,635 Flickr titles", "", seconds["titles"], " s"),
        _first_job(),
    ]
