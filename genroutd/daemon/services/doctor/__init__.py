"""The `doctor` command. `service.py` gathers the facts, and the others judge them."""
