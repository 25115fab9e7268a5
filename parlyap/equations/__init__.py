"""The iterations. Each is a recurrence and its residual, and leaves all solves to its caller."""
