"""Files, one module per format."""

FORMAT_VERSION = 1
