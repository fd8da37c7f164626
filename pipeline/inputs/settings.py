"""The [input] table of the config."""

from dataclasses import dataclass

from fpfpipe.stages.settings import Settings, setting

WEIGHT_KINDS = ("inverse_variance", "variance", "sigma")
MASK_KINDS = ("bits", "codes", "good")


@dataclass(frozen=True)
class InputSettings(Settings):
    """A camera's conventions. What is left unset comes from `cameras.toml`, which uses the same keys."""

    planes: bool = setting(True, "Use the mask and weight planes that are in an image's file or beside it.")
    checksums: bool = setting(True, "Fail a CCD whose data do not match their DATASUM or CHECKSUM card.")

    ccd_hdus: tuple[str, ...] | None = setting(
        None, "The HDUs to process: indices, or EXTNAMEs with * and ? as wildcards."
    )
    mask_hdus: tuple[str, ...] | None = setting(None, "The HDUs that are masks, given as in ccd_hdus.")
    weight_hdus: tuple[str, ...] | None = setting(None, "The HDUs that are weights, given as in ccd_hdus.")

    image_tag: str | None = setting(
        None, "The part of an image's file name that its side files replace. Unset, their tags are appended."
    )
    mask_tag: str | None = setting(None, "What stands for image_tag in the name of the mask file.")
    weight_tag: str | None = setting(None, "What stands for image_tag in the name of the weight file.")

    weight_kind: str | None = setting(None, "What the weight plane holds.", choices=WEIGHT_KINDS)
    mask_kind: str | None = setting(
        None, "Whether a mask pixel is a sum of bits, one code, or non-zero where good.", choices=MASK_KINDS
    )
    mask_bad: tuple[int, ...] | None = setting(
        None, "The mask values (1, 2, 4, ... for bits) of bad pixels. Unset, all values but 0."
    )
    mask_saturated: tuple[int, ...] | None = setting(None, "The mask values of saturated pixels.")
    mask_cosmic_ray: tuple[int, ...] | None = setting(None, "The mask values of cosmic rays.")

    gain_keys: tuple[str, ...] | None = setting(None, "Header keywords for the gain; the first found counts.")
    saturation_keys: tuple[str, ...] | None = setting(
        None, "Header keywords for the saturation level; the lowest value counts."
    )
    section_keys: tuple[str, ...] | None = setting(
        None, "Header keywords for the lit area, like DATASEC; the first found counts."
    )
    amplifier_keys: tuple[str, ...] | None = setting(
        None, "Header keywords for the lit area of each amplifier, like DATASECA and DATASECB."
    )

    def __post_init__(self) -> None:
        for name in ("ccd_hdus", "mask_hdus", "weight_hdus"):
            hdus = getattr(self, name)
            if isinstance(hdus, list | tuple):
                object.__setattr__(self, name, [str(hdu) if type(hdu) is int else hdu for hdu in hdus])
        super().__post_init__()
        for name in ("mask_bad", "mask_saturated", "mask_cosmic_ray"):
            if not all(0 < value < 2**63 for value in getattr(self, name) or ()):
                raise ValueError(f"{name} takes positive mask values (1, 2, 4, ...), not bit numbers")
