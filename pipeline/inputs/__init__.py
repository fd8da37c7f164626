"""From what the user names to a `Ccd`, a `SkyMap` or a `Catalog`."""
