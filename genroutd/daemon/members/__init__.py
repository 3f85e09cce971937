"""The files of a private mesh: a member's, the authority's folder, and the list of revocations.

Importing any of these loads the library of ciphers, so a router does so only if it is a member.
"""
