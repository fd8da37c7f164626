"""From what the user names to the image files and their side files."""
