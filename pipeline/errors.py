"""The errors that fpfpipe raises on purpose. Each message names the file and the cause."""


class FpfpipeError(Exception):
    """Base of the errors whose message is meant for the user.

    Examples
    --------
    >>> try:
    ...     fpfpipe.open_psf("field.fpf", "mosaic", 9)
    ... except fpfpipe.FpfpipeError as error:
    ...     print(error)  # doctest: +ELLIPSIS
    /.../field.fpf: CCD 9 of 'mosaic' has no PSF model: its CCDs are 1, 2, 3
    """


class UsageError(FpfpipeError, ValueError):
    """Wrong options, config or catalogue: the run does not start, and the exit status is 2."""


class InputError(FpfpipeError):
    """A FITS file or one of its CCDs cannot be used: it gets a failure record and the run goes on."""


class NoImage(InputError):
    """A sound FITS file that holds no image, such as a catalogue."""


class StoreError(FpfpipeError):
    """The store is missing, foreign, damaged, in use, or of a later format."""
