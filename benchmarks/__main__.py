import os

# Each study has one core, and sums come out the same on any machine. This must be set before NumPy is loaded.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

if __name__ == "__main__":
    from benchmarks.cli import main

    main()
