"""The config: one section of settings for each part of the flow, read from TOML."""

import dataclasses
import json
import os
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from fpfpipe.errors import UsageError
from fpfpipe.inputs.cameras.settings import VisitSettings
from fpfpipe.inputs.catalogs.settings import CatalogSettings, ColorSettings
from fpfpipe.inputs.files.text import read_toml
from fpfpipe.inputs.files.urls import is_url
from fpfpipe.inputs.settings import InputSettings
from fpfpipe.stages.centroid.settings import CentroidSettings
from fpfpipe.stages.extract.settings import ExtractSettings
from fpfpipe.stages.psf.settings import PsfSettings
from fpfpipe.stages.settings import suggest

# The stages in order, each with the sections that it depends on.
STAGES = {"stamps": ("input", "catalog", "extract"), "centroids": ("centroid",), "psf": ("colors", "psf")}
# A release that changes what a stage makes of the same inputs raises its number here, and runs then redo it.
REVISIONS = {"stamps": 2, "centroids": 2, "psf": 2}
GROUPING_REVISION = 1  # the same for how headers are read as visits and detectors


@dataclass(frozen=True)
class Config:
    """Every setting that affects a result."""

    input: InputSettings = dataclasses.field(default_factory=InputSettings)
    visit: VisitSettings = dataclasses.field(default_factory=VisitSettings)
    catalog: CatalogSettings = dataclasses.field(default_factory=CatalogSettings)
    extract: ExtractSettings = dataclasses.field(default_factory=ExtractSettings)
    centroid: CentroidSettings = dataclasses.field(default_factory=CentroidSettings)
    colors: ColorSettings = dataclasses.field(default_factory=ColorSettings)
    psf: PsfSettings = dataclasses.field(default_factory=PsfSettings)

    def with_sections(self, sections: Mapping[str, Any], source: str) -> Self:
        """Replace the given sections whole: a key that one leaves out takes its default."""
        replaced = {}
        for name, values in sections.items():
            if name not in _KEYS or not isinstance(values, Mapping):
                raise UsageError(f"{source}: {_explain_section(name, values)}")
            for key in values.keys() - _KEYS[name]:
                raise UsageError(f"{source}: unknown key {key!r} in [{name}]: {_explain_key(key, name)}")
            try:
                replaced[name] = type(getattr(self, name))(**values)
            except ValueError as error:
                raise UsageError(f"{source}: [{name}] {error}") from None
        return dataclasses.replace(self, **replaced)

    def with_options(
        self,
        catalog: str | None,
        method: str | None,
        colors: str | None = None,
        color_column: str | None = None,
    ) -> Self:
        """Apply the command line's own settings, which override a config file's."""
        config = self if method is None else self._with_value("centroid", "method", method, "--method")
        for section, given in (("catalog", catalog), ("colors", colors)):
            path = given or getattr(config, section).path
            config = config._with_value(section, "path", path and _absolute(path, ""), f"--{section}")
        if color_column is not None:
            if not config.colors.path:
                raise UsageError("--color-column names a column of the table of --colors, and none is given")
            config = config._with_value("colors", "column", color_column, "--color-column")
        return config

    def _with_value(self, section: str, key: str, value: Any, source: str) -> Self:
        return self.with_sections({section: {**self.sections()[section], key: value}}, source)

    def sections(self) -> dict[str, dict[str, Any]]:
        """Every setting, in JSON's types."""
        return json.loads(json.dumps(dataclasses.asdict(self)))

    def settings_of(self, stage: str) -> dict[str, Any]:
        """The settings that a stage depends on, keyed `section.key`."""
        sections = self.sections()
        return {f"{name}.{key}": value for name in STAGES[stage] for key, value in sections[name].items()}


_KEYS = {name: list(values) for name, values in Config().sections().items()}


def read_sections(path: str) -> dict[str, Any]:
    """Read and check a config file. A table that it names is looked for beside it."""
    sections = read_toml(path)
    config = Config().with_sections(sections, path)
    for section in ("catalog", "colors"):
        if table := getattr(config, section).path:
            sections[section]["path"] = _absolute(table, os.path.dirname(path))
    return sections


def _absolute(path: str, folder: str) -> str:
    if is_url(path):
        return path
    path = os.path.expanduser(path)
    return f"{folder}/{path}" if is_url(folder) else os.path.abspath(os.path.join(folder, path))


def _explain_section(name: str, values: Any) -> str:
    if isinstance(values, Mapping):
        return f"unknown section [{name}]: {suggest(name, _KEYS)}"
    if name in _KEYS:
        return f"{name} is a section: write [{name}] on a line of its own"
    everywhere = [f"{section}.{key}" for section, keys in _KEYS.items() for key in keys]
    exact = [known for known in everywhere if known.endswith(f".{name}")]
    return f"key {name!r} stands outside any section: {suggest(exact[0] if exact else name, everywhere)}"


def _explain_key(key: str, section: str) -> str:
    for other, keys in _KEYS.items():
        if key in keys:
            return f"it belongs in [{other}]"
    return suggest(key, _KEYS[section])


def template() -> str:
    """A config file that explains every setting, with each default commented out."""
    lines = []
    for name in _KEYS:
        lines.append(f"[{name}]")
        for field in dataclasses.fields(getattr(Config(), name)):
            text, unit, choices = (field.metadata[key] for key in ("help", "unit", "choices"))
            text = text.rstrip(".") + (f" ({unit})." if unit else ".")
            if choices:
                text += f" One of: {', '.join(map(str, choices))}."
            lines += textwrap.wrap(
                text[0].upper() + text[1:], 100, initial_indent="## ", subsequent_indent="## "
            )
            default = "" if field.default is None else f" {json.dumps(field.default)}"
            lines += [f"# {field.name} ={default}", ""]
    return "\n".join(lines)
