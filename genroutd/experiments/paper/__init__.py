"""The paper's simulations, section 5, done again. docs/results.md has the method."""
