"""The benchmarks are not installed. With the repository on the path, other tests could import `engine` by mistake."""

import importlib.util
import sys
from pathlib import Path

spec = importlib.util.spec_from_file_location("benchmarks", Path(__file__).parents[2] / "benchmarks" / "__init__.py")
spec.loader.exec_module(sys.modules.setdefault("benchmarks", importlib.util.module_from_spec(spec)))
