"""A link-state routing daemon that gives each kind of traffic its own best path."""
