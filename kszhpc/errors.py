"""The failures that reach a user as one message and an exit status."""


class KszError(Exception):
    """A failure that needs no traceback: its message gives the cause and the mend."""

    exit_status = 1


class InputError(KszError):
    """A config, a file or the way the job was launched is wrong."""

    exit_status = 2


class EmptyArea(InputError):
    """A map has nothing in the area that was asked for. For one tile of many that is no fault."""


class Stopped(KszError):
    """The job stopped early on purpose, and the same command continues it."""

    exit_status = 75
