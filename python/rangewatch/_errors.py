"""The engine's errors and notes, in its own words."""


class RangewatchError(Exception):
    """The engine has refused something. The message names the place and the cause."""


class RangewatchWarning(UserWarning):
    """The engine has guessed, skipped or dropped something."""
