"""How addresses are kept up to date.

It owns this node's address and its neighbours', and may import `addresses` and the layers below.
"""
