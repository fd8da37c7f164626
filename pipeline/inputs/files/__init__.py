"""Reaching a file's bytes or text, be it local or remote."""
