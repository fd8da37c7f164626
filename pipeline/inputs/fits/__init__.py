"""FITS files: `layout` finds the CCDs from the headers alone, and `pixels` reads one."""
