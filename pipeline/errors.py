"""The errors that fpfpipe raises on purpose. Each message names the file and the cause."""


class FpfpipeError(Exception):
    """Base of the errors whose message is meant for the user."""


class UsageError(FpfpipeError, ValueError):
    """Wrong options, config or catalogue: the run does not start, and the exit status is 2."""


class InputError(FpfpipeError):
    """A FITS file or one of its CCDs cannot be used: it gets a failure record and the run goes on."""


class NoImage(InputError):
    """A sound FITS file that holds no image, such as a catalogue."""


class StoreError(FpfpipeError):
    """The store is missing, foreign, damaged, in use, or of a later format."""
