"""Who pays what: the rule, the prices and meters that it reads, and the bills that it gives. It needs no physics."""
