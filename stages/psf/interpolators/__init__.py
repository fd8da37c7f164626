"""Ways to carry a quantity from the stars to any position on the CCD. `base.py` has the interface."""
