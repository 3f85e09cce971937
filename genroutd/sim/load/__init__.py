"""Load on a simulated mesh: what its routers deliver, beside plain routing and the optimum."""
