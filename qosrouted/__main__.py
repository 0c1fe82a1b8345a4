from qosrouted.cli import main

main()
