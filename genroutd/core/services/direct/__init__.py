"""Direct links between members that talk through a hub: the introduction, and the way through NATs.

Such a link is a shortcut. Packets take it, but a tree does only where there is no other way, so its
coming and going readdress nobody.
"""
