from benchmarks.papers.command import main

main()
