"""The job that builds a keyword list, from a pool or any text."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, fields

import polars as pl

from equipoise.core.errors import InputError
from equipoise.core.execution.start import start_engine
from equipoise.core.files import storage
from equipoise.core.output.lock import exclusive
from equipoise.core.output.work import WORK, WorkFolder
from equipoise.core.progress import Stopwatch, log
from equipoise.pipeline.config import CurateConfig
from equipoise.pipeline.formats.lists.folder import read_lists
from equipoise.pipeline.formats.lists.keywords import write_keywords
from equipoise.pipeline.formats.lists.wordnet import read_wordnet
from equipoise.pipeline.formats.piece import Notes
from equipoise.pipeline.job.inputs import gather_inputs
from equipoise.pipeline.job.job import Job
from equipoise.pipeline.languages.codes import ANY_LANGUAGE
from equipoise.pipeline.stages.annotate.join import JoinTables
from equipoise.pipeline.stages.annotate.languages import AssignLanguages, GuessLanguages
from equipoise.pipeline.stages.match.captions import Captions
from equipoise.pipeline.stages.match.lists import KeywordLists
from equipoise.pipeline.stages.match.vocabulary import build_lists
from equipoise.pipeline.stages.read.plan import PlanPartitions
from equipoise.pipeline.stages.read.scan import ScanPool
from equipoise.pipeline.stages.step import Context, Step, run_steps
from equipoise.pipeline.vocabulary.config import KeywordsConfig
from equipoise.pipeline.vocabulary.selection import without_repeats

# `curate` would take a file with such a name for another format.
_NOT_LINES = (".json", ".csv", ".tsv", ".parquet", ".xlsx", ".gz", ".zst", ".bz2", ".xz")


@dataclass(frozen=True)
class CountKeywords(Step):
    """Builds a list for each language from the words and phrases of the text."""

    name, phase = "vocabulary", "keywords"

    min_count: int | None
    size: int

    def depends_on(self, job: Job) -> object:
        return self.min_count, self.size

    def run(self, context: Context, work: WorkFolder) -> None:
        built = build_lists(context.engine, work, Captions.of(context), self.min_count, self.size)
        context.put(KeywordLists(built))


@dataclass(frozen=True)
class AddKeywords(Step):
    """Adds the user's own keywords to the built lists."""

    name, phase = "additions", "keywords"

    # Each list with its language.
    additions: list[tuple[str, pl.Series]]

    def depends_on(self, job: Job) -> object:
        return [(code, keywords.to_list()) for code, keywords in self.additions]

    def run(self, context: Context, work: WorkFolder) -> None:
        context.put(KeywordLists(_merged(context[KeywordLists].by_language, self.additions)))


def build_keywords(config: KeywordsConfig) -> dict[str, list[str]]:
    """Build a keyword list from captions or other text, and write it to `config.out`.

    With `config.language`, it writes one list for each language.

    Returns:
        The keywords of each list that was written, by the path of its file.

    Raises:
        InputError: If the input or the options are bad, or the list exists and `config.overwrite`
            is not set.
        JobError: If storage or the cluster fails.
    """
    out, notes = storage.absolute(config.out), Notes(config.skip_bad)
    work, reading = f"{out}.work", _as_curation(config)
    _check_out(config, out)
    additions = _additions(config, notes)
    job = Job(reading, gather_inputs(reading, work, notes, ignored=[out, *config.include]), work)
    steps = [
        PlanPartitions(),
        ScanPool(),
        JoinTables(),
        GuessLanguages(),
        AssignLanguages(),
        CountKeywords(config.min_count, config.size),
        AddKeywords(additions),
    ]
    with _working_in(work), start_engine(config, job.inputs.effort()) as engine:
        engine.check_reach(job.inputs.some_urls(), work)
        run_steps(steps, context := Context(job, engine, notes), Stopwatch())
        written = _write(out, context[KeywordLists].by_language, notes)
    for warning in dict.fromkeys([*notes.warnings, *(each[0] for each in notes.losses.values())]):
        log.warning("%s", warning)
    return written


def _as_curation(config: KeywordsConfig) -> CurateConfig:
    """Return the options of a curation that would read the pool in the same way."""
    shared = {each.name for each in fields(config)} & {each.name for each in fields(CurateConfig)}
    return CurateConfig(**{name: getattr(config, name) for name in shared - {"size"}})


def _check_out(config: KeywordsConfig, out: str) -> None:
    is_file, has_files = storage.exists(out), bool(storage.walk(out))
    if out in map(storage.absolute, config.pool):
        raise InputError(f"{config.out} is input. Choose another --out.")
    if config.language and is_file:
        raise InputError(f"{config.out} is a file, and --language writes a folder of lists.")
    if not config.language and (has_files or os.path.isdir(out)):
        raise InputError(f"{config.out} is a folder. Name a file, such as keywords.txt.")
    if not config.language and out.lower().endswith(_NOT_LINES):
        raise InputError(f"{config.out}: the list is plain lines, so give it a name in .txt.")
    if (is_file or has_files) and not config.overwrite:
        raise InputError(f"{config.out} exists. Pass --overwrite to replace it and your edits.")


def _additions(config: KeywordsConfig, notes: Notes) -> list[tuple[str, pl.Series]]:
    """Read the user's own keywords, each list with its language if there is `--language`."""
    found = [
        each
        for location in config.include
        for each in read_lists(location, config.encoding, notes.warnings).items()
    ]
    found += [("en", read_wordnet(config.wordnet))] if config.wordnet else []
    return [(code if config.language else ANY_LANGUAGE, keywords) for code, keywords in found]


def _merged(
    built: dict[str, pl.Series], additions: list[tuple[str, pl.Series]]
) -> dict[str, pl.Series]:
    """Merge the lists. The user's keywords come first, so that their spelling is the one kept."""
    merged = {}
    for code in sorted({*built, *(code for code, _ in additions if code)}):
        added = [each for language, each in additions if language in (code, ANY_LANGUAGE)]
        merged[code] = without_repeats(pl.concat(added + ([built[code]] if code in built else [])))
    return merged


def _write(out: str, lists: dict[str, pl.Series], notes: Notes) -> dict[str, list[str]]:
    files = {f"{out}/{code}.txt" if code else out: each for code, each in lists.items()}
    for url, keywords in files.items():
        write_keywords(url, keywords)
    if others := [file.url for file in storage.walk(out) if file.url not in files]:
        notes.warnings.append(f"{len(others):,} earlier files, such as {others[0]}, were left.")
    return {url: keywords.to_list() for url, keywords in files.items()}


@contextmanager
def _working_in(folder: str) -> Iterator[None]:
    """Hold a folder for stored work, which is kept only if the job is cut short and can resume."""
    try:
        with exclusive(folder):
            try:
                yield
            except InputError:
                storage.remove_tree(f"{folder}/{WORK}")
                raise
            storage.remove_tree(f"{folder}/{WORK}")
    finally:
        with suppress(OSError):
            os.rmdir(folder)
