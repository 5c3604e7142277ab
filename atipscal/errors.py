"""The one exception that users catch."""


class AtipscalError(Exception):
    """The call is wrong or the data hold no usable power. The message names the cause; nothing was written."""
