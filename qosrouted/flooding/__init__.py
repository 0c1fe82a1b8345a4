"""Neighbors, and one database for all routers. No I/O; an LSA's body is opaque here. It imports `network`.

wire.py       the datagram: version, messages and MAC
window.py     which numbers have been seen, against replays and duplicates
adjacency.py  one link's hellos and state
measure.py    delay and loss, from the hellos
database.py   the LSAs, their ages and their digests
backlog.py    what one neighbor is owed: reliable flooding, and the exchange with a new neighbor
origin.py     this router's own LSAs, and overtaking those of its earlier lives
courier.py    other messages that must reach a neighbor exactly once
speaker.py    all of these together: the way in
"""
