"""`genroutd members` and `genroutd join`: the authority of a private mesh, and joining one."""
