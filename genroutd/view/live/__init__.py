"""The live page, of a testbed or of a real mesh."""
