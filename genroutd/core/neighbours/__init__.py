"""Finding neighbours, opening links to them, and telling whether each works and what it costs.

It owns the links and their reliable channels, and may import `base`.
"""
