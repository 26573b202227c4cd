from ttgn.cli.main import main

main()
