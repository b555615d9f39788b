"""The one exception that is meant for a user's eyes."""


class InputError(Exception):
    """Something that the user gave us is wrong. The message says where, why, and what to do."""
