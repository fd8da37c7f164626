"""The public calls that are neither a stage nor a run."""
