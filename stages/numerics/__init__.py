"""The numerical steps that more than one stage takes. Nothing here knows of a stage."""
