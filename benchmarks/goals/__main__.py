from benchmarks.goals.command import main

main()
