"""What addresses and patterns make possible beyond unicast. docs/services.md describes each."""
