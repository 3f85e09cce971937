"""What a failure or a new link would do to a mesh, as its twin in the simulator shows it."""
