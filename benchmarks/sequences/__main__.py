from benchmarks.sequences.command import main

main()
