"""The [visit] table of the config."""

import re
from dataclasses import dataclass

from fpfpipe.stages.settings import Settings, setting


@dataclass(frozen=True)
class VisitSettings(Settings):
    """Which files make a visit. What is left unset comes from `cameras.toml`."""

    group: bool = setting(True, "Join files into visits by their headers. If false, each file is a visit.")
    visit_keys: tuple[str, ...] | None = setting(
        None, "Header keywords whose values together name the visit, like EXPNUM."
    )
    detector_keys: tuple[str, ...] | None = setting(
        None, "Header keywords whose values together name the detector, like CCDNUM."
    )
    pattern: str | None = setting(
        None,
        "A regular expression to search each file's name for. Its groups (?P<visit>...) and "
        "(?P<detector>...) stand in for those keywords.",
    )
    match_keys: tuple[str, ...] | None = setting(
        None, "Header keywords in which the files of a visit must also agree, like the pipeline's version."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("visit_keys", "detector_keys"):
            keys = getattr(self, name)
            if keys is not None and not (keys and all(key.strip() for key in keys)):
                raise ValueError(f"{name} needs at least one keyword, and no empty one")
        if self.pattern is None:
            return
        try:
            groups = set(re.compile(self.pattern).groupindex)
        except re.error as error:
            raise ValueError(f"pattern is not a regular expression: {error}") from None
        if not groups or groups - {"visit", "detector"}:
            raise ValueError("pattern needs a group (?P<visit>...), (?P<detector>...) or both, and no other")
        for group in sorted(groups):
            if getattr(self, f"{group}_keys"):
                raise ValueError(f"both pattern and {group}_keys name the {group}: keep one of them")
