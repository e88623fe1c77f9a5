"""Frozen encoders, named as `FAMILY:NAME`. One module loads each family."""
