"""The steps of curation, in a folder for each phase. `step.py` says what a step is."""
