"""The user's tables of stars. Start at `catalog.py`."""
