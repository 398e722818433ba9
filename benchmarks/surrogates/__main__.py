from benchmarks.surrogates.command import main

main()
