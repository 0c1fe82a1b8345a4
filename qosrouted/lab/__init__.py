"""Many routers at once, real or simulated. It imports `daemon` and all below.

testbed.py      what can be done to a running network; the supervisor and the simulator are both one
wiring.py       the truth about its links and routers, which the routers have to find out
scenario.py     plays a scenario on any testbed
supervisor.py   the testbed of real processes, and its control socket
processes.py    forking and ending those processes
hosts.py        a network namespace behind each router
execute.py      a program in one of those namespaces
directory.py    where labs keep their state
lab.py          `Lab`: starts a supervisor, or finds one, and is its client
simulator.py    the testbed in virtual time
experiment.py   `simulate`: one run of it, and the report
chaos.py        seeded faults, and what must hold after them
workload.py     seeded reservations, and how much of them is blocked
offline.py      tables with no routers at all
verify.py       follows every next hop, and compares with optimum.py
optimum.py      best paths, by a method that shares nothing with `paths`
"""
