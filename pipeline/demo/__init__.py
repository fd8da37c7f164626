"""`fpfpipe demo`, and the simulated files that it runs on."""
