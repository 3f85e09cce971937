"""Who belongs to a private mesh, and the cryptography by which members know each other.

It owns this node's keys, the revocations and the certificates that have been seen, and may import
`base`. Only a member loads the library: other layers import all but `certificate` for types alone.
"""
