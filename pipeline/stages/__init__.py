"""The stages of a curation job, each a few tasks that know nothing of the engine."""
