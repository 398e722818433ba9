from benchmarks.throughput.command import main

main()
