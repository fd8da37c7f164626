"""The [extract] section of the config."""

from dataclasses import dataclass

from fpfpipe.stages.settings import Settings, setting

MAX_STAMP_SIZE = 256
LOWEST_SNR = 10.0


@dataclass(frozen=True)
class ExtractSettings(Settings):
    """How stars are found, chosen and cut out."""

    stamp_size: int | None = setting(
        None,
        "Side of a stamp. Unset, it is 32, or more where the PSF is wide.",
        unit="px",
        minimum=8,
        maximum=MAX_STAMP_SIZE,
    )
    min_snr: float = setting(20.0, "Faintest PSF star, as a matched-filter SNR.", minimum=LOWEST_SNR)
    reserve: float = setting(
        0.2, "Share of the PSF stars that is held out of the fit to judge it.", minimum=0.0, maximum=0.5
    )
