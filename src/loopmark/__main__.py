from loopmark.cli.main import main

main()
