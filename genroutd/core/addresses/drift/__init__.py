"""The paper's scheme: random digits, the genes that make them alike, and their similarity.

It owns this node's digits, and may import what `addresses` may.
"""
