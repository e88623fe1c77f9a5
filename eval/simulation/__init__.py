"""The paper's synthetic experiment."""
