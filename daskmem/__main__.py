from daskmem.front.cli import main

main()
