"""The kinds of model. Each poses its problem as a ``StateSpace``, and maps the answer back."""
