"""The cluster file that `--cluster` names: how many workers, and one table for the system that runs them."""

import dataclasses
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from fpfpipe.errors import UsageError
from fpfpipe.inputs.files.text import read_toml
from fpfpipe.stages.settings import Settings, setting, suggest

Kind = TypeVar("Kind", bound=Settings)

BATCH_JOBS = {
    "slurm": "dask_jobqueue.slurm:SLURMJob",
    "pbs": "dask_jobqueue.pbs:PBSJob",
    "sge": "dask_jobqueue.sge:SGEJob",
    "lsf": "dask_jobqueue.lsf:LSFJob",
    "htcondor": "dask_jobqueue.htcondor:HTCondorJob",
}
SYSTEMS = (*BATCH_JOBS, "kubernetes")

DASHBOARD_PORT = 8787  # Dask's usual one


@dataclass(frozen=True)
class Scaling(Settings):
    """The keys at the top of a cluster file."""

    workers: int = setting(1, "How many workers to run; with min_workers, the most.", minimum=1)
    min_workers: int | None = setting(None, "Start with so many, and scale with the work.", minimum=1)
    wait: float = setting(600.0, "How long to wait when there is no worker.", unit="s", minimum=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.fewest > self.workers:
            raise ValueError(f"min_workers ({self.min_workers}) is more than workers ({self.workers})")

    @property
    def fewest(self) -> int:
        return self.min_workers or self.workers


@dataclass(frozen=True)
class ClusterFile:
    """A cluster file whose top is checked. `options` is the system's table, which that system checks."""

    path: str
    scaling: Scaling
    system: str
    options: dict[str, Any]

    @property
    def table(self) -> str:
        """Where the options stand, for messages."""
        return f"{self.path}: [{self.system}]"


def read_cluster_file(path: str) -> ClusterFile:
    """Read a cluster file, or raise UsageError."""
    top = _underscored(read_toml(path))
    check_keys(f"{path}:", top, [*field_names(Scaling), *SYSTEMS])
    systems = [name for name in SYSTEMS if name in top]
    if len(systems) != 1 or not isinstance(top[systems[0]], dict):
        raise UsageError(f"{path}: needs exactly one of the tables [{'], ['.join(SYSTEMS)}]")
    options = _underscored(top.pop(systems[0]))
    for key in options.keys() & field_names(Scaling):
        raise UsageError(f"{path}: {key} belongs at the top, above [{systems[0]}]")
    return ClusterFile(path, make_settings(f"{path}:", Scaling, top), systems[0], options)


def field_names(kind: type[Settings]) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]


def check_keys(where: str, table: Mapping[str, Any], known: Collection[str]) -> None:
    for key in table:
        if key not in known:
            raise UsageError(f"{where} unknown key {key!r}: {suggest(key, known)}")


def make_settings(where: str, kind: type[Kind], table: Mapping[str, Any]) -> Kind:
    check_keys(where, table, field_names(kind))
    try:
        return kind(**table)
    except ValueError as error:
        raise UsageError(f"{where} {error}") from None


def _underscored(table: Mapping[str, Any]) -> dict[str, Any]:
    # Dask's own YAML files spell the same keys with hyphens.
    return {key.replace("-", "_"): value for key, value in table.items()}
