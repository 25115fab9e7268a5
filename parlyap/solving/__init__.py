"""From an iteration to a checked factor: the loop, why it stops, compression and the check."""
