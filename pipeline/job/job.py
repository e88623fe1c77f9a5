"""A curation job, as it is known before any work starts."""

import os
from dataclasses import dataclass

from equipoise.core.options import declarations, flag
from equipoise.core.output.folder import Record
from equipoise.pipeline import layout
from equipoise.pipeline.config import CurateConfig
from equipoise.pipeline.job.identity import changed_file
from equipoise.pipeline.job.inputs import EXCLUDING, LISTING, Inputs
from equipoise.pipeline.job.required_columns import RequiredColumns

# Raise this when stored work changes its layout or meaning, so that no job resumes from older work.
WORK_VERSION = 8


@dataclass(frozen=True)
class Job:
    """The options, the inputs that they name, and the absolute path or URL of the run folder."""

    config: CurateConfig
    inputs: Inputs
    out: str

    @property
    def required(self) -> RequiredColumns:
        """The side tables and columns that the options name."""
        return self.inputs.required

    @property
    def record(self) -> Record:
        """What the run folder stores to tell this job from another."""
        return {
            "format_version": layout.RUN.version,
            "work_version": WORK_VERSION,
            "options": self.config.as_json(operational=False),
            "inputs": self.inputs.fingerprints,
            # Not part of its identity. A run without shards finds its images from here.
            "working_folder": os.getcwd(),
        }

    def changes_since(self, earlier: Record) -> str:
        """Say how this job differs from a recorded one. The result is empty if it does not."""
        inputs, options = self.inputs.fingerprints, self.record["options"]
        for name in ("pool", *EXCLUDING, *LISTING, "join"):
            if changed := changed_file(earlier["inputs"].get(name, []), inputs[name]):
                return f"other input ({changed} is new, changed or gone)"
        if "images" in inputs and inputs["images"] != earlier["inputs"].get("images"):
            return f"other input ({inputs['images']['changed']} is new, changed or gone)"
        names = [
            name
            for name in inputs
            if (earlier["inputs"].get(name) or None) != (inputs[name] or None)
        ]
        defaults = {each.name: each.default for each in declarations(CurateConfig)}
        # An option that an earlier release did not have counts as its default.
        before = defaults | earlier["options"]
        names += [name for name in options if name not in inputs and before[name] != options[name]]
        return f"another {', '.join(map(flag, names))}" if names else ""

    def repeats_older_job(self, earlier: Record) -> bool:
        """Check whether the record is of this same job, as an earlier release ran it.

        Such a job has the same result, though its work folders have other names.
        """
        return earlier.get("work_version", 0) < WORK_VERSION and not self.changes_since(earlier)
