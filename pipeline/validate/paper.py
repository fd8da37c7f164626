"""Rerun the paper's two experiments, and set the results beside its table 1."""

import importlib.util
import logging
from pathlib import Path
from typing import TYPE_CHECKING

from fpfpipe.errors import UsageError
from fpfpipe.terminal.markdown import markdown_table
from fpfpipe.terminal.printable import printable
from fpfpipe.validate import cfht_set
from fpfpipe.validate.trials import METHODS, SNRS, Trial, run_trials

if TYPE_CHECKING:
    from fpfpipe.validate.galsim_set import Telescope

log = logging.getLogger("fpfpipe")

STARS = 10_000
SEED = 2018

# Lu et al., table 1: the errors of poly, fpf1 and fpf3 in pixels, by SNR.
PUBLISHED = {
    "GalSim": {50: (0.3569, 0.2350, 0.1559), 100: (0.3525, 0.2336, 0.1127), 200: (0.3562, 0.2396, 0.1105)},
    "CFHT-like": {50: (0.0877, 0.0814, 0.0891), 100: (0.0762, 0.0601, 0.0495), 200: (0.0740, 0.0592, 0.0377)},
}


def validate(folder: str | None, stars: str | None, n: int = STARS) -> None:
    """Print the table. With a folder, also write it and the figures there.

    `stars` is a store whose stars become the parents of the CFHT-like set; `n` is the size of each set.
    """
    _require_extra()
    from fpfpipe.validate import figures, galsim_set

    # What the user gave is checked before the minutes of work.
    parents = cfht_set.simulated_parents(SEED) if stars is None else cfht_set.stored_parents(stars)
    output = None if folder is None else _make_folder(folder)

    log.info("Drawing %d stars from the principal components", n)
    components = cfht_set.Components.of(parents)
    cfht_stars = components.draw_stars(n, SEED)
    log.info("Drawing %d stars with GalSim", n)
    galsim_stars = galsim_set.draw_stars(n, galsim_set.TELESCOPE, SEED)
    sets = {"GalSim": run_trials(galsim_stars, SEED), "CFHT-like": run_trials(cfht_stars, SEED)}
    log.info(
        "Drawing %d stars through each of %d other telescopes", n // 10, len(galsim_set.OTHER_TELESCOPES)
    )
    others = {
        telescope: run_trials(galsim_set.draw_stars(n // 10, telescope, SEED), SEED)
        for telescope in galsim_set.OTHER_TELESCOPES
    }

    paragraphs = [
        "Error against the first moment, in pixels (rms per axis). The published values are in brackets.",
        _beside_published(sets),
        f"Each row has {n:,} stars. The CFHT-like set rests on {printable(parents.origin)}.",
        *_failures(sets),
        "The paper gives no λ/D. The GalSim set through other telescopes that give poly the same error:",
        _by_telescope({galsim_set.TELESCOPE: sets["GalSim"], **others}),
    ]
    text = "\n\n".join(paragraphs)
    print(text)
    if output is None:
        print("\nGive -o FOLDER for the figures.")
        return
    (output / "table.md").write_text(text + "\n", encoding="utf-8")
    figures.phase_map().savefig(output / "phase.png")
    figures.coma(galsim_stars[0], cfht_stars[0]).savefig(output / "coma.png")
    figures.principal_components(components.images).savefig(output / "components.png")
    figures.residual_histograms(sets).savefig(output / "residuals.png")
    print(f"\nThe table and the figures are in {printable(str(output))}")


def _require_extra() -> None:
    if missing := [name for name in ("galsim", "matplotlib") if importlib.util.find_spec(name) is None]:
        raise UsageError(
            f"validate needs {' and '.join(missing)}, from the extra fpfpipe[validate]: "
            'in the source folder, run pip install ".[validate]"'
        )


def _make_folder(folder: str) -> Path:
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UsageError(f"{folder}: cannot make the folder: {error.strerror}") from error
    return Path(folder)


def _beside_published(sets: dict[str, list[Trial]]) -> str:
    rows = []
    for name, trials in sets.items():
        for trial in trials:
            pairs = zip(map(trial.error, METHODS), PUBLISHED[name][trial.snr], strict=True)
            rows.append([name, trial.snr, *(f"{ours:.4f} ({theirs:.4f})" for ours, theirs in pairs)])
    return markdown_table(["set", "SNR", *METHODS], rows)


def _by_telescope(sets: dict["Telescope", list[Trial]]) -> str:
    header = ["λ/D (px)", "coma (waves)", "poly, SNR 100", "fpf1, SNR 100"]
    header += [f"fpf3, SNR {snr}" for snr in SNRS]
    rows = []
    for telescope, trials in sets.items():
        middle = trials[SNRS.index(100)]
        errors = [middle.error("poly"), middle.error("fpf1"), *(trial.error("fpf3") for trial in trials)]
        rows.append([*telescope, *(f"{error:.3f}" for error in errors)])
    return markdown_table(header, rows)


def _failures(sets: dict[str, list[Trial]]) -> list[str]:
    counts = {name: sum(trial.failures for trial in trials) for name, trials in sets.items()}
    return [f"{n:,} centroids of the {name} set failed, and are left out." for name, n in counts.items() if n]
