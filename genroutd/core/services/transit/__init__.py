"""What a router carries for others: tolls, policy, pair rules, power and the backbone.

It owns the tolls, by which all of these move traffic.
"""
