from ttgn.run.cli import main

main()
