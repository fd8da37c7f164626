"""Compiling all the kernels ahead of their use: on a first run, or once for a whole site."""
