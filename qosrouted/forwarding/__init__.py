"""From advertisements to the link that a packet takes. No I/O; it imports `paths` and `network`.

advertisement.py  what a router says of itself, and its bytes
topology.py       everyone's advertisements as one graph, after the two-way check
prefixes.py       IP addresses to routers, and an IP packet's class and flow
fib.py            one class's forwarding table, for each algorithm
tables.py         all of one router's tables for one state of the graph
rows.py           those tables as people and scripts see them
packet.py         the header
decision.py       the link that a packet takes, with repair
ledger.py         bandwidth booked on this router's links, and the signals that book it
admission.py      the path for a reservation
reservations.py   the reservations that start at this router
"""
