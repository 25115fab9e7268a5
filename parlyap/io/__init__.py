"""Files, one module per format."""

FORMAT_VERSION = 3
"""The latest. A file has the earliest version that holds its contents."""
