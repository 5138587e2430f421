from daskmem.command.cli import main

main()
