"""`genroutd lab`: the testbed's commands."""
