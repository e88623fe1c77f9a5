from equipoise.cli.app import main

main()
