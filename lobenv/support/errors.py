"""The one error and the one warning that users are meant to read."""


class InputError(ValueError):
    """Bad input from the user. The message names the cause and the fix."""


class UnknownKeywordError(InputError, TypeError):
    """Libraries such as TorchRL probe for a keyword, and expect Python's own kind of error and wording."""


class ModelWarning(UserWarning):
    """The result stands, but there is a reason to doubt that it answers the user's question."""
