"""The version of nbdask."""

__version__ = "1.0.0"
