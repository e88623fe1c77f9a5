"""Making a keyword list from text: its words, its phrases, and what is no concept."""
