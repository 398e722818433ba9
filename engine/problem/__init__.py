"""What is optimised: from the outputs of runs to objectives and constraints, with a file for each kind of problem."""
