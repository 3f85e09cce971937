"""What an address is, and how near one is to another: the schemes `lineage` and `drift`.

It owns nothing but drift's digits, and may import `neighbours` and `base`.
"""
