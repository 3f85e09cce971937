"""The ways of reaching neighbours. Each is a `Transport`."""
