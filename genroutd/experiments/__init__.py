"""Studies built on the simulator, which `genroutd experiment` and others run. Internal."""
