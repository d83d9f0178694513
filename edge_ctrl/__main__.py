from edge_ctrl.cli.main import main

main()
