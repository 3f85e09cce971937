"""Charging for transit, and quoting a price.

It owns the ledger, and may import `transit` for the tolls that a price leaves out.
"""
