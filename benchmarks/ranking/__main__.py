from benchmarks.ranking.command import main

main()
