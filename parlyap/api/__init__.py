"""The public functions: they check arguments and put the other packages together."""
