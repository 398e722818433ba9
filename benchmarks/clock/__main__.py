from benchmarks.clock.command import main

main()
