from benchmarks.honesty.command import main

main()
