"""The errors that users can act on."""


class InputError(ValueError):
    """Input that will fail again if retried. The message is one line, naming the file and the cause."""
