"""Files, one module per format."""

FORMAT_VERSION = 2
"""The latest. A file has the earliest version that holds its contents."""
