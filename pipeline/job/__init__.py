"""What a curation job is given: its inputs, what its options require, and its run folder."""
