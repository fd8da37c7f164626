"""A CCD's place on the sky. Start at `sky_map.py`."""
