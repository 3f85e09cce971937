"""What addresses and patterns make possible beyond unicast. docs/services.md describes each.

Each service owns its own state. It may import every other layer, and none imports it.
"""
