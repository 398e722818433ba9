"""A Functional Mock-up Unit, as Modelica tools and Simulink export one, simulated through FMPy."""
